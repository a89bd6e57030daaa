import { KiB, MiB } from './bytes.js';

// A fresh large buffer costs a page fault every 4 KiB and work for the collector, so blocks are used again.
const SMALLEST = 32 * KiB;
const LARGEST = 256 * KiB;
const MOST_SPARE_BYTES_A_SIZE = 16 * MiB;
/** By size, which is a power of two. */
const spare = new Map<number, ArrayBufferLike[]>();
const lent = new WeakSet<ArrayBufferLike>();

/** A buffer with any content. It need not be given back. */
export function takeBlock(size: number): Buffer {
  if (size <= SMALLEST / 2 || size > LARGEST) return Buffer.allocUnsafe(size);
  const blockSize = 2 ** Math.ceil(Math.log2(size));
  const memory = spare.get(blockSize)?.pop() ?? Buffer.allocUnsafeSlow(blockSize).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, size);
}

export function copyToBlock(bytes: Buffer): Buffer {
  const block = takeBlock(bytes.length);
  block.set(bytes);
  return block;
}

/** Takes back those of the buffers that are parts of blocks. Nothing may refer to them any more. */
export function giveBlocks(pieces: readonly Buffer[]): void {
  for (const { buffer } of pieces) {
    if (!lent.delete(buffer)) continue;
    const blocks = spare.get(buffer.byteLength) ?? [];
    spare.set(buffer.byteLength, blocks);
    if (blocks.length * buffer.byteLength < MOST_SPARE_BYTES_A_SIZE) blocks.push(buffer);
  }
}
