import { KiB } from './bytes.js';

// A fresh large buffer costs a page fault every 4 KiB and work for the collector, so blocks are used again.
const BLOCK_SIZE = 256 * KiB;
const MOST_SPARE = 64;
const spare: ArrayBufferLike[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** A buffer with any content. It need not be given back. */
export function takeBlock(size: number): Buffer {
  if (size <= BLOCK_SIZE / 2 || size > BLOCK_SIZE) return Buffer.allocUnsafe(size);
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(BLOCK_SIZE).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, size);
}

/** Takes back those of the buffers that are parts of blocks. Nothing may refer to them any more. */
export function giveBlocks(pieces: readonly Buffer[]): void {
  for (const { buffer } of pieces) if (lent.delete(buffer) && spare.length < MOST_SPARE) spare.push(buffer);
}
