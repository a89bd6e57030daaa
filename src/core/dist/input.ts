import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';
import { fromBytes, MiB } from '../base/bytes.js';
import { describeCause, hintOf, TshError } from '../base/errors.js';
import { utf16Encoding } from '../base/text.js';
import type { Job } from './executor.js';
import { Splitter } from './splitter.js';

const LARGEST_ITEM = 32 * MiB;

/** `json-text` checks each line as `json` does, but keeps all except strings as written: big numbers stay exact. */
export type InputFormat = 'lines' | 'nul' | 'json' | 'json-text';

/** The items of a stream, as they arrive. Lines are read as people save them; NUL-separated items are exact. */
export async function* readJobs(input: AsyncIterable<Buffer>, format: InputFormat): AsyncGenerator<Job[]> {
  const jobs: Job[] = [];
  let seq = 0;
  let line = 0;

  const add = (item: unknown, size: number): void => void jobs.push({ seq: ++seq, item, size });
  const splitter = new Splitter(format === 'nul' ? '\0' : '\n', LARGEST_ITEM, (record, whole) => {
    line++;
    if (!whole) throw new Error('it is larger than 32 MiB');
    const text = fromBytes(record);
    if (format === 'nul') return add(text, text.length);
    if (text.includes('\0')) throw new TshError('it has a NUL byte', { hint: 'If those separate the items, add -0.' });
    if (format !== 'lines' && !isUtf8(record)) throw new Error('it is not UTF-8, as JSON must be');
    const clean = text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
    for (const part of clean.includes('\r') ? clean.split('\r') : [clean]) {
      if (part.trim() !== '') add(format === 'lines' ? part : parseJson(part, format), part.length);
    }
  });

  try {
    for await (const piece of format === 'nul' ? input : asUtf8(input)) {
      splitter.push(piece);
      if (jobs.length > 0) yield jobs.splice(0);
    }
    splitter.end();
  } catch (error) {
    yield jobs.splice(0);
    const place = (error as NodeJS.ErrnoException).syscall ? '' : `, ${format === 'nul' ? 'item' : 'line'} ${line}`;
    const hint = hintOf(error);
    throw new TshError(`read the input${place}: ${describeCause(error)}`, { hint, cause: error });
  }
  yield jobs;
}

function parseJson(text: string, format: InputFormat): unknown {
  const value = JSON.parse(text);
  return format === 'json' || typeof value === 'string' ? value : text.trim();
}

async function* asUtf8(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let decoder: TextDecoder | undefined;
  for await (let piece of input) {
    if (start) {
      start = piece = Buffer.concat([start, piece]);
      if (piece.length < 2) continue;
      start = undefined;
      // Without a byte-order mark, "a\0b\0" is as likely a list that was meant for -0. UTF-16 has a line break.
      const plausible = piece.readUInt8(0) >= 0xfe || piece.includes('\n\0') || piece.includes('\0\n');
      const encoding = plausible ? utf16Encoding(piece) : undefined;
      decoder = encoding && new TextDecoder(encoding);
    }
    yield decoder ? Buffer.from(decoder.decode(piece, { stream: true })) : piece;
  }
  if (start) yield start;
}

/** Items that a program holds or produces. */
export async function* toJobs(items: Iterable<unknown> | AsyncIterable<unknown>): AsyncGenerator<Job[]> {
  const BATCH = 1024;
  let seq = 0;
  const job = (item: unknown): Job => ({ seq: ++seq, item, size: sizeOf(item) });
  if (Symbol.asyncIterator in Object(items)) {
    for await (const item of items) yield [job(item)];
    return;
  }
  const jobs: Job[] = [];
  for (const item of items as Iterable<unknown>) if (jobs.push(job(item)) === BATCH) yield jobs.splice(0);
  yield jobs;
}

function sizeOf(item: unknown): number {
  return typeof item === 'string' ? item.length : ArrayBuffer.isView(item) ? item.byteLength : 64;
}
