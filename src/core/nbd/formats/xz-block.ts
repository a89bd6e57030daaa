import { createHash } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import xzDecompress from 'xz-decompress';
import { KiB, MiB } from '../../base/bytes.js';
import { describeCause, TshError } from '../../base/errors.js';
import { readPart, roundUp, type Source } from './source.js';
import { integerReader, streamAround, type XzBlock } from './xz-index.js';

const CHECK = { none: 0, crc32: 1, crc64: 4, sha256: 10 };
const SHA256_SIZE = 32;
const LZMA2 = 0x21;
const READ_SIZE = 4 * MiB;
const MAX_BLOCK_HEADER = KiB;
// The decoder's codes: XZ_MEM_ERROR, XZ_MEMLIMIT_ERROR and XZ_OPTIONS_ERROR of xz-embedded.
const BEYOND_THE_DECODER = /error code [346]$/;

/** Refuses a block that is made in a way the decoder does not know. */
export async function checkXzBlock(file: Source, block: XzBlock): Promise<void> {
  if (!Object.values(CHECK).includes(block.checkType))
    throw new TshError(`the xz file has a check of the unknown type ${block.checkType}`);
  const size = Math.min(block.unpaddedSize, MAX_BLOCK_HEADER);
  const header = await readPart(file, block.fileOffset, size, 'an xz block');
  // Section 3.1: the flags say which of the two sizes stand before the first filter's ID.
  const flags = header[1] ?? 0;
  const next = integerReader(header, 2);
  if (flags & 0x40) next();
  if (flags & 0x80) next();
  if (next() !== LZMA2) throw new TshError('the xz file uses a BCJ or delta filter, and only plain LZMA2 can be read');
}

/** A block's bytes, checked against its checksum and its length in the index. */
export async function decodeXzBlock(file: Source, block: XzBlock): Promise<Buffer> {
  const failure = (cause: string): TshError => new TshError(`the xz block at byte ${block.fileOffset} ${cause}`);
  // LZMA2 stores what it cannot shrink, at a cost of three bytes in 64 KiB.
  if (block.unpaddedSize > block.length * 1.01 + 64 * KiB) throw failure('is far larger than its content');
  const stored = await readStored(file, block);
  // The decoder lacks SHA-256, so it gets the block without its check.
  const bySha256 = block.checkType === CHECK.sha256;
  const stream = bySha256
    ? streamAround(stored.subarray(0, -SHA256_SIZE), {
        ...block,
        unpaddedSize: Math.max(0, block.unpaddedSize - SHA256_SIZE),
        checkType: CHECK.none,
      })
    : streamAround(stored, block);
  const bytes = await decode(stream, block.length).catch((error) => {
    const unsupported = BEYOND_THE_DECODER.test(describeCause(error));
    throw failure(unsupported ? 'needs more than plain LZMA2 with a dictionary of 64 MiB' : 'is damaged');
  });
  if (bySha256 && !createHash('sha256').update(bytes).digest().equals(stored.subarray(-SHA256_SIZE)))
    throw failure('is damaged');
  return bytes;
}

async function readStored(file: Source, { fileOffset, unpaddedSize }: XzBlock): Promise<Buffer> {
  const size = roundUp(unpaddedSize, 4);
  const reads = [];
  for (let at = 0; at < size; at += READ_SIZE) reads.push(file.read(fileOffset + at, Math.min(READ_SIZE, size - at)));
  return Buffer.concat(await Promise.all(reads));
}

async function decode(stream: Buffer[], length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  const input = new ReadableStream<Uint8Array>({
    start(controller) {
      for (const piece of stream) controller.enqueue(piece);
      controller.close();
    },
  });
  let filled = 0;
  for await (const piece of new xzDecompress.XzReadableStream(input)) {
    // This throws if the block holds more than the index says, and the decoder does if it holds less.
    bytes.set(piece, filled);
    filled += piece.length;
    // The decoder runs on this thread: let the other clients be served.
    await setImmediate();
  }
  return bytes;
}
