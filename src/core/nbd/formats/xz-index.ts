// The container of "The .xz File Format" 1.2: streams, each a header, blocks, an index of the blocks and a footer.
import { MiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { crc32 } from './crc32.js';
import { readPart, roundUp, type Source } from './source.js';

export interface XzBlock {
  /** Where its bytes lie once uncompressed. */
  start: number;
  length: number;
  /** Where it lies in the file. The size leaves out the padding before its check. */
  fileOffset: number;
  unpaddedSize: number;
  checkType: number;
}

const MAGIC = Buffer.from('fd377a585a00', 'hex');
const FRAME = 12;
const MAX_BLOCKS = 1_000_000;
const MAX_STREAMS = 65_536;
const MAX_INDEX = 18 * MiB;

const damaged = (what: string): TshError => new TshError(`the xz file is damaged: ${what}`);

/** Every block that holds data, in order. The file is read from its end, where each stream has its index. */
export async function readXzIndex(file: Source): Promise<XzBlock[]> {
  if (file.size < 2 * FRAME || !(await file.read(0, MAGIC.length)).equals(MAGIC))
    throw new TshError('this is not an xz file');
  if (file.size % 4 !== 0) throw damaged('its size is not a multiple of 4, so it may be cut short');
  const streams: XzBlock[][] = [];
  let count = 0;
  for (let end = file.size; end > 0; ) {
    const stream = await readStream(file, await beforePadding(file, end));
    count += stream.blocks.length;
    if (streams.push(stream.blocks) > MAX_STREAMS || count > MAX_BLOCKS) throw tooMany();
    end = stream.start;
  }
  const blocks = streams.reverse().flat();
  let start = 0;
  for (const block of blocks) {
    block.start = start;
    start += block.length;
  }
  if (!Number.isSafeInteger(start)) throw damaged('it claims more than 8 PiB');
  return blocks.filter((block) => block.length > 0);
}

function tooMany(): TshError {
  return new TshError(`the xz file has more than ${MAX_BLOCKS} blocks or ${MAX_STREAMS} streams`);
}

async function beforePadding(file: Source, end: number): Promise<number> {
  // The magic at the start of the file ends this loop.
  for (let at = end; ; ) {
    const length = Math.min(at, 4096);
    at -= length;
    const last = (await file.read(at, length)).findLastIndex((byte) => byte !== 0);
    if (last >= 0 || at === 0) return roundUp(at + last + 1, 4);
  }
}

async function readStream(file: Source, end: number): Promise<{ start: number; blocks: XzBlock[] }> {
  const footer = await readPart(file, end - FRAME, FRAME, 'an xz footer');
  if (footer.toString('latin1', 10) !== 'YZ' || crc32(footer.subarray(4, 10)) !== footer.readUInt32LE(0))
    throw damaged('a footer is missing, so it may be cut short');
  const checkType = footer.readUInt16BE(8);
  const indexSize = (footer.readUInt32LE(4) + 1) * 4;
  if (indexSize > MAX_INDEX) throw tooMany();
  const indexStart = end - FRAME - indexSize;
  const records = parseIndex(await readPart(file, indexStart, indexSize, 'an xz index'));
  const start = records.reduce((at, [unpaddedSize]) => at - roundUp(unpaddedSize, 4), indexStart) - FRAME;
  if (!(await readPart(file, start, FRAME, 'an xz stream')).equals(streamHeader(checkType)))
    throw damaged('a header does not match its footer');
  let next = start + FRAME;
  const blocks = records.map(([unpaddedSize, length]) => {
    const fileOffset = next;
    next += roundUp(unpaddedSize, 4);
    return { start: 0, length, fileOffset, unpaddedSize, checkType };
  });
  return { start, blocks };
}

function parseIndex(index: Buffer): [unpaddedSize: number, length: number][] {
  const body = index.subarray(0, -4);
  if (body[0] !== 0 || crc32(body) !== index.readUInt32LE(body.length)) throw damaged('an index has a wrong checksum');
  const next = integerReader(body, 1);
  const count = next();
  if (count > MAX_BLOCKS) throw tooMany();
  return Array.from({ length: count }, () => [next(), next()]);
}

/** Reads integers of seven bits a byte, lowest first (section 1.2). */
export function integerReader(bytes: Buffer, start: number): () => number {
  let at = start;
  return () => {
    for (let value = 0, scale = 1; at < bytes.length && scale <= 2 ** 49; scale *= 128) {
      const byte = bytes.readUInt8(at++);
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw damaged('a number is cut short or too large');
  };
}

function integerBytes(value: number): number[] {
  return value < 0x80 ? [value] : [0x80 | (value % 128), ...integerBytes(Math.floor(value / 128))];
}

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

const streamFlags = (checkType: number): Buffer => Buffer.of(checkType >> 8, checkType);

function streamHeader(checkType: number): Buffer {
  return Buffer.concat([MAGIC, streamFlags(checkType), uint32(crc32(streamFlags(checkType)))]);
}

/** A whole xz stream, in pieces, around one stored block: decoders take nothing less. */
export function streamAround(stored: Buffer, { unpaddedSize, length, checkType }: XzBlock): Buffer[] {
  const records = Buffer.of(0, 1, ...integerBytes(unpaddedSize), ...integerBytes(length));
  const index = Buffer.concat([records], roundUp(records.length, 4));
  const footer = Buffer.concat([uint32(index.length / 4), streamFlags(checkType)]);
  const tail = Buffer.concat([index, uint32(crc32(index)), uint32(crc32(footer)), footer, Buffer.from('YZ')]);
  return [streamHeader(checkType), stored, tail];
}
