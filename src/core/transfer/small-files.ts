import { totalLength } from '../base/bytes.js';
import { InterruptedError } from '../base/errors.js';
import { ifRefused, SMALL_FILE_LIMIT, sameVersion } from '../files/file-system.js';
import { lastingPath } from '../files/local.js';
import { isPassingLoss, retrying } from '../files/retry.js';
import { FileError } from '../sftp/errors.js';
import type { DraftPlan } from './draft-opening.js';
import type { SourceFile } from './file-copy.js';
import type { Journal } from './journal.js';
import { demandsOf } from './journal-format.js';
import type { Run } from './run.js';
import { isKernelPath, partPath } from './target.js';

/** Where the short way fails this much more often than it works, it only doubles the cost. */
const MOST_MISSES = 16;

/**
 * The short way for a small file with a new name: its requests go out together, not each after the answer to the
 * last. It explains nothing and tries nothing twice. Whatever is unusual, it undoes, and leaves to FileCopy.
 */
export class SmallFiles {
  private misses = 0;

  constructor(
    private readonly run: Run,
    private readonly journal: Journal,
  ) {}

  suits({ files, path, attributes }: SourceFile, { key, target, inPlace }: DraftPlan): boolean {
    const { verify, fsync, sparse, bytesPerSecond } = this.run.options;
    if (verify || fsync || sparse || bytesPerSecond || inPlace || target.existing) return false;
    if (this.misses >= MOST_MISSES || this.journal.recall(key) || isKernelPath(path)) return false;
    // A gateway may not take requests in order, and a server that copies by itself needs no data sent.
    if (!files.abilities.randomWrites || !target.files.abilities.randomWrites) return false;
    if (files === target.files && files.abilities.copyWithin) return false;
    return (attributes.size ?? Infinity) < Math.min(SMALL_FILE_LIMIT, files.requestSize, target.files.requestSize);
  }

  /** Returns whether the file has been copied. */
  async copy(source: SourceFile, plan: DraftPlan): Promise<boolean> {
    const { run, journal } = this;
    const { key, version, exactMode, times } = plan;
    const { files } = plan.target;
    const part = partPath(plan.target.path, key);
    let begun = false;
    let dropped = false;
    try {
      const { data, attributes } = await source.files.readSmall(source.path, version.size + 1, run.signal);
      if (totalLength(data) === version.size && sameVersion(source.attributes, attributes)) {
        begun = true;
        journal.record({ file: key, state: 'begun', part: lastingPath({ files, path: part }), ...version, ranges: [] });
        const settings = exactMode === undefined && !times ? undefined : { mode: exactMode, ...times };
        const written = await files.createSmall(part, exactMode ?? plan.mode, data, settings, run.signal);
        if (written.size === version.size && !run.signal.aborted) {
          await files.rename(part, plan.target.path);
          const targetMtime = written.mtime ?? 0;
          journal.record({ file: key, state: 'done', ...version, targetMtime, with: demandsOf(run.options) });
          if (this.misses > 0) this.misses--;
          return true;
        }
      }
    } catch (error) {
      dropped = isPassingLoss(error);
      if (!(dropped || error instanceof FileError || error instanceof InterruptedError)) throw error;
    }
    // A drop fails hundreds of files at once, and says nothing about the next.
    if (!dropped) this.misses++;
    if (begun) {
      await retrying(() => files.remove(part)).catch(ifRefused);
      journal.record({ file: key, state: 'dropped' });
    }
    run.signal.throwIfAborted();
    return false;
  }
}
