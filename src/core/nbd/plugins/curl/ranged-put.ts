import { randomBytes } from 'node:crypto';
import { ignore } from '../../../base/async.js';
import { MiB } from '../../../base/bytes.js';
import { DiskError } from '../../device.js';
import { serverOf } from './address.js';
import type { Deadline } from './deadline.js';
import type { Header } from './headers.js';
import type { HttpScheme } from './http.js';
import { describeStatus, type Exchange, succeeded } from './http-client.js';
import { ReadRun } from './read-merger.js';
import { Redirect } from './scheme.js';

const LARGEST_REHEARSAL = 32 * MiB;
const IGNORES_RANGE = 'the server does not apply the range of a PUT';

class WritesRefused extends DiskError {
  constructor(why: string) {
    super('EPERM', `${why}, so nothing can be written (use -r, or --filter=cow)`);
  }
}

/**
 * Writes by PUT with Content-Range (RFC 9110, section 14.5). A server that does not know that header replaces the whole
 * image with the few bytes sent and reports success, so each server must pass a trial before it gets a real write.
 */
export class RangedWriter {
  /** Whether a PUT may have changed the image, after which its tag and time say nothing. */
  get changing(): boolean {
    return this.puts > 0;
  }

  private puts = 0;
  private readonly trials = new Map<string, Promise<void>>();

  constructor(
    private readonly http: HttpScheme,
    private readonly skipTrial: boolean,
    private readonly warn: (text: string) => void,
  ) {}

  async write(url: URL, size: number, data: Buffer, offset: number, deadline: Deadline): Promise<void> {
    if (!this.skipTrial) await this.passTrial(url, size, offset + data.length - 1, deadline);
    const status = await this.putImage(url, rangedPut(data, offset, size), deadline);
    const code = [413, 507].includes(status) ? 'ENOSPC' : [401, 403, 405].includes(status) ? 'EPERM' : 'EIO';
    // 202 only promises to do it later.
    if (!succeeded(status) || status === 202) throw new DiskError(code, describeStatus(status));
  }

  private passTrial(url: URL, size: number, spareByte: number, deadline: Deadline): Promise<void> {
    const place = `${serverOf(url)}${url.pathname}`;
    const trial =
      this.trials.get(place) ??
      this.trial(url, size, spareByte, deadline).catch((error) => {
        if (!(error instanceof WritesRefused)) this.trials.delete(place);
        throw error;
      });
    this.trials.set(place, trial);
    return trial;
  }

  private async trial(url: URL, size: number, spareByte: number, deadline: Deadline): Promise<void> {
    // This throws the redirect if the image is elsewhere.
    await this.http.stat(url, deadline);
    if (await this.tryOnScratchFile(url, deadline)) return;
    if (size <= LARGEST_REHEARSAL) return this.tryOnImage(url, size, spareByte, deadline);
    throw new WritesRefused(
      'the server takes no scratch file to try a ranged PUT on, and ranged-put=true does not vouch for it',
    );
  }

  /** False if the server takes no new file beside the image. */
  private async tryOnScratchFile(image: URL, deadline: Deadline): Promise<boolean> {
    const url = new URL(image);
    url.pathname += `.tsh-trial-${randomBytes(6).toString('hex')}`;
    const ask = (exchange: Exchange): Promise<number> =>
      this.status(url, exchange, deadline).catch((error) => (error instanceof Redirect ? 302 : Promise.reject(error)));
    const absent = async (): Promise<boolean> =>
      (await ask({ method: 'GET', headers: [['Range', 'bytes=0-0']] })) === 404;
    // Anything but "not found" may mean that the server ignores the path, and that this is the image itself.
    if (!(await absent())) return false;
    const created = await ask({ method: 'PUT', body: Buffer.from('abcdefgh') });
    if (created === 405 || created === 501) throw refusal(created);
    if (!succeeded(created) || (await absent())) return false;
    try {
      const status = await ask(rangedPut(Buffer.from('XY'), 3, 8));
      if (!succeeded(status)) throw refusal(status);
      if (!(await this.holds(url, Buffer.from('abcXYfgh'), deadline))) throw new WritesRefused(IGNORES_RANGE);
      return true;
    } finally {
      const removed = succeeded(await ask({ method: 'DELETE' }).catch(() => 0));
      if (!removed) this.warn(`the scratch file ${url.pathname} could not be removed from the server`);
    }
  }

  /** With a copy of the image in hand, changes one byte that the client is about to overwrite anyway. */
  private async tryOnImage(url: URL, size: number, at: number, deadline: Deadline): Promise<void> {
    const image = await this.download(url, size, deadline);
    const flip = (): number => image.writeUInt8(image.readUInt8(at) ^ 0xff, at);
    flip();
    let passed = false;
    let refused = false;
    try {
      const status = await this.putImage(url, rangedPut(image.subarray(at, at + 1), at, size), deadline);
      refused = changedNothing(status);
      if (!succeeded(status)) throw refusal(status);
      passed = await this.holds(url, image, deadline);
    } finally {
      flip();
      if (!passed && !refused) await this.restore(url, image, deadline);
    }
    if (!passed) throw new WritesRefused(IGNORES_RANGE);
  }

  private async restore(url: URL, image: Buffer, deadline: Deadline): Promise<void> {
    const intact = (): Promise<boolean | undefined> => this.holds(url, image, deadline).catch(ignore);
    if (await intact()) return;
    await this.putImage(url, { method: 'PUT', body: image }, deadline).catch(ignore);
    if (!(await intact())) throw new WritesRefused('the trial of a ranged PUT failed, and may have damaged the image');
  }

  private async holds(url: URL, expected: Buffer, deadline: Deadline): Promise<boolean> {
    const { size } = await this.http.stat(url, deadline);
    return size === expected.length && expected.equals(await this.download(url, size, deadline));
  }

  private async download(url: URL, size: number, deadline: Deadline): Promise<Buffer> {
    const buffer = Buffer.alloc(size);
    await this.http.read(url, new ReadRun([{ buffer, offset: 0, resolve: ignore, reject: ignore }]), ignore, deadline);
    deadline.progress(true);
    return buffer;
  }

  private async putImage(url: URL, put: Exchange, deadline: Deadline): Promise<number> {
    this.puts++;
    const status = await this.status(url, put, deadline);
    if (changedNothing(status)) this.puts--;
    return status;
  }

  private async status(url: URL, exchange: Exchange, deadline: Deadline): Promise<number> {
    const status = await this.http.client.exchange(url, exchange, deadline, (response) => response.status);
    deadline.progress(true);
    return status;
  }
}

function rangedPut(body: Buffer, offset: number, size: number): Exchange {
  const range: Header = ['Content-Range', `bytes ${offset}-${offset + body.length - 1}/${size}`];
  return { method: 'PUT', headers: [range], body };
}

function changedNothing(status: number): boolean {
  return (status >= 400 && status < 500) || status === 501;
}

/** A server's passing trouble is not held against it. */
function refusal(status: number): Error {
  const why = `the server answers a ranged PUT with ${describeStatus(status)}`;
  return changedNothing(status) && ![401, 408, 429].includes(status) ? new WritesRefused(why) : new Error(why);
}
