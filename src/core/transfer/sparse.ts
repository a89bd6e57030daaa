import { KiB } from '../base/bytes.js';

/** File systems make holes of whole blocks, and this is the usual block. */
const GRAIN = 4 * KiB;
const ZEROS = Buffer.alloc(256 * KiB);

/** The stretches of a block that are not zeros, each with its offset in the block. */
export function dataRuns(pieces: Buffer[]): { at: number; pieces: Buffer[] }[] {
  const block = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
  if (block.equals(ZEROS.subarray(0, block.length))) return [];
  const isZeros = (at: number): boolean => {
    const size = Math.min(GRAIN, block.length - at);
    return block.compare(ZEROS, 0, size, at, at + size) === 0;
  };
  const runs: { at: number; pieces: Buffer[] }[] = [];
  for (let at = 0; at < block.length; at += GRAIN) {
    const start = at;
    while (at < block.length && !isZeros(at)) at += GRAIN;
    if (at > start) runs.push({ at: start, pieces: [block.subarray(start, at)] });
  }
  return runs;
}
