import { TshError } from '../../base/errors.js';

/** What a parser needs of a disk. */
export interface Source {
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
}

/** Reads a stretch whose place came from the disk itself, and so may be anywhere. */
export async function readPart(source: Source, offset: number, length: number, what: string): Promise<Buffer> {
  if (!(offset >= 0 && offset + length <= source.size)) throw new TshError(`${what} lies outside the disk`);
  return length === 0 ? Buffer.alloc(0) : source.read(offset, length);
}

/** The index of the last of `sorted` that starts at or before `offset`. */
export function indexAt(sorted: readonly { start: number }[], offset: number): number {
  let low = 0;
  for (let high = sorted.length - 1; low < high; ) {
    const middle = Math.ceil((low + high) / 2);
    if ((sorted[middle] as { start: number }).start <= offset) low = middle;
    else high = middle - 1;
  }
  return low;
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}
