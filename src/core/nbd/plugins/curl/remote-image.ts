import { MiB } from '../../../base/bytes.js';
import { describeCause } from '../../../base/errors.js';
import { printable } from '../../../base/text.js';
import { DiskError } from '../../device.js';
import { schemeOf, serverOf, shownUrl } from './address.js';
import { Deadline } from './deadline.js';
import type { ConnectionPool } from './pool.js';
import type { RangedWriter } from './ranged-put.js';
import { ReadMerger, type ReadRun } from './read-merger.js';
import { difference, Redirect, type Scheme, type SizedVersion, type Version } from './scheme.js';
import type { Trace } from './trace.js';

const MOST_REDIRECTS = 30;
const FTP_IS_READ_ONLY = 'FTP cannot write inside a file';
/** About what a copying client has in flight. Runs are kept short enough to spread it over all the connections. */
const SHARED_OUT = 32 * MiB;

export interface ImageSettings {
  url: URL;
  protocols: ReadonlySet<string>;
  followRedirects: boolean;
  timeoutMs: number;
  http: Scheme;
  ftp: Scheme;
  writer: RangedWriter;
  pool: ConnectionPool;
  trace: Trace;
}

/** The file behind a URL, for all clients. It is pinned to the version first seen, for as long as the server runs. */
export class RemoteImage {
  /** Where the URL's redirects last led. */
  private location: URL;
  private pinned?: Promise<SizedVersion>;
  private readonly merger: ReadMerger;
  private readonly deadlines = new Set<Deadline>();
  private interrupted = false;

  constructor(private readonly settings: ImageSettings) {
    const { url, pool } = settings;
    this.location = url;
    this.merger = new ReadMerger(
      (run) => this.fetch(run),
      () => pool.capacity,
      Math.max(MiB, SHARED_OUT / pool.limit),
    );
  }

  /** Known once `size` has answered. */
  get overHttp(): boolean {
    return isHttp(this.location);
  }

  /** Why the server cannot be trusted with a write, if it cannot. */
  whyReadOnly(): Promise<string | undefined> {
    return this.request('try a write beside', async (url, deadline) =>
      isHttp(url) ? this.settings.writer.refusal(url, deadline) : FTP_IS_READ_ONLY,
    ).catch(describeCause);
  }

  async size(): Promise<number> {
    return (await this.version()).size;
  }

  read(buffer: Buffer, offset: number): Promise<void> {
    return this.merger.read(buffer, offset);
  }

  async write(data: Buffer, offset: number): Promise<void> {
    const size = await this.size();
    await this.request('write', async (url, deadline) => {
      if (!isHttp(url)) throw new DiskError('EPERM', FTP_IS_READ_ONLY);
      await this.settings.writer.write(url, size, data, offset, deadline);
    });
  }

  /** Fails the requests that are under way, so that a silent server cannot hold up a stop. */
  interrupt(): void {
    this.interrupted = true;
    for (const deadline of this.deadlines) deadline.abort('the server is stopping');
  }

  private version(): Promise<SizedVersion> {
    this.pinned ??= this.request('open', (url, deadline) => this.schemeFor(url).stat(url, deadline)).catch((error) => {
      this.pinned = undefined;
      throw error;
    });
    return this.pinned;
  }

  private async fetch(run: ReadRun): Promise<void> {
    const pinned = await this.version();
    const check = (seen: Version): void => {
      const { place, size, encoding } = pinned;
      const why = difference(this.settings.writer.changing ? { place, size, encoding } : pinned, seen);
      if (why) throw new Error(`the image has changed on the server (${why}); restart tsh to serve the new one`);
      // What HEAD left out, the first GET settles.
      if (seen.place === place)
        Object.assign(pinned, { etag: pinned.etag ?? seen.etag, modified: pinned.modified ?? seen.modified });
    };
    await this.request('read', (url, deadline) => {
      run.rewind();
      return this.schemeFor(url).read(url, run, check, deadline);
    });
  }

  private schemeFor(url: URL): Scheme {
    return isHttp(url) ? this.settings.http : this.settings.ftp;
  }

  /** Asks where the redirects last led. If that fails they are forgotten, and the URL itself is asked once. */
  private async request<T>(operation: string, work: (url: URL, deadline: Deadline) => Promise<T>): Promise<T> {
    const { url, trace } = this.settings;
    const remembered = this.location;
    if (remembered !== url) {
      try {
        return await this.follow(operation, remembered, work);
      } catch (error) {
        if (this.interrupted) throw error;
        trace.say(`forgetting the redirect: ${describeCause(error)}`);
        if (this.location === remembered) this.location = url;
      }
    }
    return this.follow(operation, url, work);
  }

  private async follow<T>(
    operation: string,
    start: URL,
    work: (url: URL, deadline: Deadline) => Promise<T>,
  ): Promise<T> {
    const { url: given, timeoutMs, trace } = this.settings;
    const deadline = new Deadline(timeoutMs);
    this.deadlines.add(deadline);
    let url = start;
    try {
      for (let redirects = 0; ; redirects++) {
        const began = performance.now();
        try {
          const result = await work(url, deadline);
          if (url !== start) this.location = url;
          return result;
        } catch (error) {
          if (!(error instanceof Redirect)) throw error;
          trace.add('redirection time', began);
          url = this.allowed(error.to, redirects);
        }
      }
    } catch (error) {
      const cause = describeCause(deadline.signal.reason ?? error);
      // A redirect's path may be a token, so only its server is named.
      const detour = url === given ? '' : ` (redirected to ${printable(serverOf(url))})`;
      const code = error instanceof DiskError ? error.code : 'EIO';
      throw new DiskError(code, `${operation} "${shownUrl(given)}"${detour}: ${cause}`);
    } finally {
      deadline.clear();
      this.deadlines.delete(deadline);
    }
  }

  private allowed(url: URL, redirects: number): URL {
    const scheme = schemeOf(url);
    if (!this.settings.followRedirects) throw new Error('the server redirects, and followlocation is false');
    if (redirects >= MOST_REDIRECTS) throw new Error(`more than ${MOST_REDIRECTS} redirects`);
    if (!/^(ht|f)tps?$/.test(scheme)) throw new Error(`a redirect to ${scheme}: is never followed`);
    if (!this.settings.protocols.has(scheme))
      throw new Error(`the server redirects to ${scheme}:, which protocols= forbids`);
    return url;
  }
}

function isHttp(url: URL): boolean {
  return url.protocol.startsWith('http');
}
