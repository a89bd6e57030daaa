import { randomBytes } from 'node:crypto';
import { ignore } from '../../../base/async.js';
import { DiskError } from '../../device.js';
import { serverOf } from './address.js';
import type { Deadline } from './deadline.js';
import type { Header } from './headers.js';
import type { HttpScheme } from './http.js';
import { describeStatus, type Exchange, succeeded } from './http-client.js';
import { ReadRun } from './read-merger.js';
import { Redirect } from './scheme.js';

const NO_SCRATCH_FILE = 'the server takes no scratch file to try a ranged PUT on';
const VOUCH = 'if you know that it applies Content-Range, give ranged-put=true';

/**
 * Writes by PUT with Content-Range (RFC 9110, section 14.5). A server that does not know that header replaces the whole
 * image with the few bytes sent and reports success, so each server must pass a trial before it gets a real write.
 * The trial is never made on the image.
 */
export class RangedWriter {
  /** Whether a PUT may have changed the image, after which its tag and time say nothing. */
  get changing(): boolean {
    return this.puts > 0;
  }

  private puts = 0;
  private readonly trials = new Map<string, Promise<string | undefined>>();

  constructor(
    private readonly http: HttpScheme,
    private readonly skipTrial: boolean,
    private readonly warn: (text: string) => void,
  ) {}

  async write(url: URL, size: number, data: Buffer, offset: number, deadline: Deadline): Promise<void> {
    // A redirect may have led to another server since the disk was opened.
    const refusal = await this.refusal(url, deadline);
    if (refusal) throw new DiskError('EPERM', refusal);
    this.puts++;
    const status = await this.status(url, rangedPut(data, offset, size), deadline);
    if (changedNothing(status)) this.puts--;
    const code = [413, 507].includes(status) ? 'ENOSPC' : [401, 403, 405].includes(status) ? 'EPERM' : 'EIO';
    // 202 only promises to do it later.
    if (!succeeded(status) || status === 202) throw new DiskError(code, describeStatus(status));
  }

  /** Why the image may not be written, if so. A server's passing trouble is thrown, and not held against it. */
  async refusal(url: URL, deadline: Deadline): Promise<string | undefined> {
    if (this.skipTrial) return undefined;
    const place = `${serverOf(url)}${url.pathname}`;
    const trial =
      this.trials.get(place) ??
      this.trial(url, deadline).catch((error) => {
        this.trials.delete(place);
        throw error;
      });
    this.trials.set(place, trial);
    return trial;
  }

  private async trial(image: URL, deadline: Deadline): Promise<string | undefined> {
    // This throws the redirect if the image is elsewhere.
    await this.http.stat(image, deadline);
    const url = new URL(image);
    url.pathname += `.tsh-trial-${randomBytes(6).toString('hex')}`;
    const ask = async (exchange: Exchange): Promise<number> => {
      const status = await this.status(url, exchange, deadline).catch((error) =>
        error instanceof Redirect ? 302 : Promise.reject(error),
      );
      if (isPassingTrouble(status)) throw new Error(`${describeStatus(status)} for a scratch file; ${VOUCH}`);
      return status;
    };
    const absent = async (): Promise<boolean> =>
      (await ask({ method: 'GET', headers: [['Range', 'bytes=0-0']] })) === 404;
    // Anything but "not found" may mean that the server ignores the path, and that this is the image itself.
    if (!(await absent())) return `${NO_SCRATCH_FILE}; ${VOUCH}`;
    const created = await ask({ method: 'PUT', body: Buffer.from('abcdefgh') });
    if (!succeeded(created) || (await absent())) return `${NO_SCRATCH_FILE} (${describeStatus(created)}); ${VOUCH}`;
    try {
      const status = await ask(rangedPut(Buffer.from('XY'), 3, 8));
      if (!succeeded(status)) return `the server answers a ranged PUT with ${describeStatus(status)}`;
      const applied = await this.holds(url, Buffer.from('abcXYfgh'), deadline);
      return applied ? undefined : 'the server does not apply the range of a PUT';
    } finally {
      const removed = succeeded(await ask({ method: 'DELETE' }).catch(() => 0));
      if (!removed) this.warn(`the scratch file ${url.pathname} could not be removed from the server`);
    }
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

function isPassingTrouble(status: number): boolean {
  return [401, 408, 429].includes(status) || (status >= 500 && status !== 501);
}
