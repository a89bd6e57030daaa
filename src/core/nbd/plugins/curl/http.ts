import type { IncomingHttpHeaders } from 'node:http';
import { finished } from 'node:stream/promises';
import { ignore } from '../../../base/async.js';
import { serverOf } from './address.js';
import type { Deadline } from './deadline.js';
import { describeStatus, type Exchange, type HttpClient } from './http-client.js';
import type { HttpResponse } from './http-connection.js';
import { UnansweredError } from './pool.js';
import type { ReadRun } from './read-merger.js';
import type { Scheme, SizedVersion, Version } from './scheme.js';

const NO_RANGES = 'the server ignores Range, so it cannot serve a disk';

export interface ContentRange {
  first?: number;
  last?: number;
  size?: number;
}

/** RFC 9110, section 14.4. Either half may be a star. What does not parse gives no numbers at all. */
export function parseContentRange(text = ''): ContentRange {
  const [, first, last, size] = /^bytes[ =](?:(\d+)-(\d+)|\*)\/(?:(\d+)|\*)$/i.exec(text.trim()) ?? [];
  return { first: wholeNumber(first), last: wholeNumber(last), size: wholeNumber(size) };
}

function wholeNumber(text = ''): number | undefined {
  return /^\d+$/.test(text) && Number.isSafeInteger(Number(text)) ? Number(text) : undefined;
}

/** HTTP and HTTPS: each answer must be exactly the range that was asked for. */
export class HttpScheme implements Scheme {
  constructor(readonly client: HttpClient) {}

  async stat(url: URL, deadline: Deadline): Promise<SizedVersion> {
    const byHead = await this.client
      .exchange(url, { method: 'HEAD' }, deadline, ({ status, headers }) => {
        const size = wholeNumber(headers['content-length']);
        const complete = status === 200 && size && /\bbytes\b/i.test(headers['accept-ranges'] ?? '');
        return complete ? { ...versionOf(url, headers), size } : undefined;
      })
      .catch((error) => (error instanceof UnansweredError ? undefined : Promise.reject(error)));
    // A URL that is signed for GET refuses HEAD, and a server may do ranges without saying so.
    return byHead ?? this.client.exchange(url, rangedGet(0, 1), deadline, (response) => sizeFromGet(url, response));
  }

  read(url: URL, run: ReadRun, check: (seen: Version) => void, deadline: Deadline): Promise<void> {
    const { offset, length } = run;
    return this.client.exchange(url, rangedGet(offset, length), deadline, async (response) => {
      checkRange(response, offset, length, (size) => check({ ...versionOf(url, response.headers), size }));
      await receive(response, run, deadline);
    });
  }
}

function rangedGet(offset: number, length: number): Exchange {
  return { method: 'GET', headers: [['Range', `bytes=${offset}-${offset + length - 1}`]] };
}

function versionOf(url: URL, headers: IncomingHttpHeaders): Version {
  const encoding = headers['content-encoding']?.toLowerCase();
  return {
    place: `${serverOf(url)}${url.pathname}`,
    // Apache marks a tag as weak during the second in which the file was written.
    etag: headers.etag?.replace(/^W\//, ''),
    modified: Date.parse(headers['last-modified'] ?? '') || undefined,
    encoding: encoding === 'identity' ? undefined : encoding || undefined,
  };
}

function sizeFromGet(url: URL, { status, headers }: HttpResponse): SizedVersion {
  const { size } = parseContentRange(headers['content-range']);
  if (status === 416 && size === 0) return { place: versionOf(url, headers).place, size };
  if (status === 206 && size !== undefined) return { ...versionOf(url, headers), size };
  if (status === 206) throw new Error('the server does not tell the size');
  if (status !== 200) throw new Error(describeStatus(status));
  const whole = wholeNumber(headers['content-length']);
  if (whole === undefined || whole > 1) throw new Error(NO_RANGES);
  return { ...versionOf(url, headers), size: whole };
}

function checkRange(
  { status, headers }: HttpResponse,
  offset: number,
  length: number,
  checkFile: (size: number | undefined) => void,
): void {
  const { first, last, size } = parseContentRange(headers['content-range']);
  const announced = wholeNumber(headers['content-length']);
  // A server may answer a range that is the whole file with the whole file.
  if (status === 200 && (offset !== 0 || announced !== length)) throw new Error(NO_RANGES);
  if (status === 416 && size !== undefined) checkFile(size);
  if (status !== 200 && status !== 206) throw new Error(describeStatus(status));
  checkFile(status === 200 ? announced : size);
  if (status === 206 && (first !== offset || last !== offset + length - 1)) {
    const sent = first === undefined ? 'no valid Content-Range' : `bytes ${first}-${last}`;
    throw new Error(`asked for bytes ${offset}-${offset + length - 1}, but the server sent ${sent}`);
  }
  if ((announced ?? length) !== length) throw new Error(`the server sent ${announced} bytes for a range of ${length}`);
}

async function receive({ body, headers }: HttpResponse, run: ReadRun, deadline: Deadline): Promise<void> {
  // Without a length, only the end of the body shows that it was the range and nothing else.
  const lengthChecked = headers['content-length'] !== undefined;
  let tooLong = false;
  const take = (piece: Buffer): void => {
    tooLong ||= run.write(piece) > 0;
    if (tooLong) body.destroy();
    else deadline.progress(lengthChecked && run.answerEarly());
  };
  await finished(body.on('data', take), { writable: false, signal: deadline.signal }).catch(ignore);
  body.off('data', take);
  if (tooLong) throw new Error('the server sent more than the range');
  if (!run.full || !body.readableEnded) throw new Error('the answer ended before the range did');
}
