import { ignore } from '../base/async.js';
import { giveBlocks } from '../base/blocks.js';
import { totalLength } from '../base/bytes.js';
import type { OpenFile } from '../files/file-system.js';
import type { Flow } from './flow.js';
import type { Range } from './ranges.js';
import { dataRuns } from './sparse.js';

export type Reader = Pick<OpenFile, 'read'>;
export type Writer = Pick<OpenFile, 'write'>;

/** Writes go in any order; or are made in order; or each waits until the one before has finished. */
export type WriteOrder = 'any' | 'in-order' | 'one-at-a-time';

export interface PumpJob {
  reader: Reader;
  /** Nothing else refers to the blocks that are read. So it is with a file, but a stream may hold the rest of one. */
  reuseBlocks?: boolean;
  writer: Writer;
  /** These are read many at once. */
  ranges: Range[];
  /** Where the source is expected to end. Whatever it has beyond that is then read, one block at a time. */
  readOnFrom?: number;
  order: WriteOrder;
  /** The target reads as zeros where nothing is written. */
  skipZeros?: boolean;
  blockSize(): number;
  /** The target has this range now. `sent` leaves out skipped zeros. */
  onBlock(start: number, end: number, sent: number): void;
}

/**
 * Moves one file's bytes, and returns where the source ended, or undefined if it did not end within the ranges
 * and was not to be read on. It settles only when none of its reads and writes is under way.
 */
export async function pump(flow: Flow, job: PumpJob): Promise<number | undefined> {
  const { reader, writer, order, readOnFrom } = job;
  const blocks = new Set<Promise<void>>();
  let turn: Promise<unknown> = Promise.resolve();
  let failure: { error: unknown } | undefined;
  let end: number | undefined;

  const write = async (offset: number, pieces: Buffer[]): Promise<void> => {
    const length = totalLength(pieces);
    // After a failure, a block is still worth keeping, unless it would leave a gap in a target that must have none.
    if ((failure && order !== 'any') || length === 0 || offset >= (end ?? Infinity)) return;
    const runs = job.skipZeros ? dataRuns(pieces) : [{ at: 0, pieces }];
    const writes = runs.map((run) => writer.write(offset + run.at, run.pieces));
    if (writes.length > 1) await Promise.allSettled(writes);
    await Promise.all(writes);
    if (job.reuseBlocks) giveBlocks(pieces);
    job.onBlock(
      offset,
      offset + length,
      runs.reduce((sent, run) => sent + totalLength(run.pieces), 0),
    );
  };

  /** Starts a block, and returns its read. */
  const start = (offset: number, length: number): Promise<unknown> => {
    const reading = reader.read(offset, length).then((pieces) => {
      if (totalLength(pieces) < length) end = Math.min(end ?? Infinity, offset + totalLength(pieces));
      return pieces;
    });
    reading.catch(ignore);
    const ready = order === 'any' ? reading : turn.then(() => reading);
    const block: Promise<void> = ready
      .then((pieces) => write(offset, pieces))
      .catch((error: unknown) => {
        failure ??= { error };
      })
      .finally(() => {
        blocks.delete(block);
        flow.release(length);
      });
    blocks.add(block);
    turn = order === 'one-at-a-time' ? block : ready.catch(ignore);
    return reading;
  };

  /** Returns the next block's length once it may start, or 0 if there is to be none. */
  const admit = async (most: number): Promise<number> => {
    if (failure || end !== undefined) return 0;
    const length = Math.min(flow.blockSize(job.blockSize()), most);
    await flow.admit(length);
    return length;
  };

  try {
    for (const [first, last] of job.ranges) {
      for (let at = first, length = 1; at < last && length > 0; at += length) {
        length = await admit(last - at);
        if (length > 0) void start(at, length);
      }
    }
    // One byte tells whether there is more, and is asked for while the last blocks are still under way.
    for (let at = readOnFrom, length = 1; at !== undefined && length > 0; at += length) {
      length = await admit(at === readOnFrom && at > 0 ? 1 : Infinity);
      if (length > 0) await start(at, length);
    }
  } catch (error) {
    failure ??= { error };
  }
  await Promise.all(blocks);
  if (failure) throw failure.error;
  return end;
}
