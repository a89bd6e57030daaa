import { posix } from 'node:path';
import { ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { errorCode } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { formatBytes } from '../base/units.js';
import { ifMissing, ifRefused, type OpenFile, type Place } from '../files/file-system.js';
import { ReopeningFile } from '../files/reopening-file.js';
import { retrying } from '../files/retry.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { type DraftPlan, type Opened, openDraft } from './draft-opening.js';
import type { Journal } from './journal.js';
import { demandsOf } from './journal-format.js';
import type { WriteOrder } from './pump.js';
import type { Run } from './run.js';
import { isKernelPath, isSpecial } from './target.js';

/** A part file with less than this in it is not worth keeping. */
const WORTH_RESUMING = 1 * MiB;
const LEAST_NOTE_INTERVAL_MS = 200;
const MOST_NOTE_INTERVAL_MS = 5000;

/** The finished part file could not be given its name. */
export class RenameRefusedError extends FileError {}

/** A file being written: a part file that gets its name at the end, or the target itself. */
export class Draft {
  readonly file: OpenFile;
  private readonly startedAt = performance.now();
  private notedAt = this.startedAt;
  private finished?: Attributes;
  /** Called when the whole copy stops, which may leave no time for abandon(). */
  private readonly describe = (): string | undefined => {
    if (this.worthKeeping) this.note();
    return this.leftBehind();
  };

  private constructor(
    private readonly run: Run,
    private readonly journal: Journal,
    private readonly plan: DraftPlan,
    private readonly opened: Opened,
  ) {
    const { files } = plan.target;
    const reopen = (): Promise<OpenFile> => files.open(opened.path, { access: 'write', spread: plan.spread });
    // A server that takes writes only in order would start the file afresh on a second open.
    this.file = this.order === 'any' ? new ReopeningFile(opened.file, reopen) : opened.file;
    run.leftBehind.add(this.describe);
  }

  static async begin(run: Run, journal: Journal, plan: DraftPlan): Promise<Draft> {
    const { target } = plan;
    if (run.options.verify && isSpecial(target))
      throw new FileError('verify', target.files.label(target.path), 'it is not a regular file');
    return new Draft(run, journal, plan, await openDraft(run, journal, plan));
  }

  /** Where the bytes are going. */
  get place(): Place {
    return { files: this.plan.target.files, path: this.opened.path };
  }

  get inPlace(): boolean {
    return this.opened.path === this.plan.target.path;
  }

  get confirmed(): Opened['confirmed'] {
    return this.opened.confirmed;
  }

  get order(): WriteOrder {
    if (isSpecial(this.plan.target)) return 'one-at-a-time';
    return this.plan.inOrder || !this.plan.target.files.abilities.randomWrites ? 'in-order' : 'any';
  }

  get takesHoles(): boolean {
    return this.order === 'any' && this.opened.blank;
  }

  /** Whether some of its bytes were written through a connection that is gone. */
  get resumed(): boolean {
    return this.opened.resumed || (this.file instanceof ReopeningFile && this.file.reopened);
  }

  confirm(start: number, end: number): void {
    this.confirmed.add(start, end);
    const now = performance.now();
    // Less often as the copy gets long, so that the journal stays small.
    const interval = Math.min(Math.max((now - this.startedAt) / 500, LEAST_NOTE_INTERVAL_MS), MOST_NOTE_INTERVAL_MS);
    if (now - this.notedAt > interval) this.note();
  }

  /** Sets size, mode and times, closes, and checks that the file has `size` bytes. */
  async finish(size: number, hasHoles: boolean): Promise<void> {
    const { file, plan, run } = this;
    const { files } = plan.target;
    if (isSpecial(plan.target)) {
      // A disk can be flushed. A pipe or a terminal holds nothing, and fsync(2) says so with EINVAL.
      if (run.options.fsync)
        await file.sync().catch((error: unknown) => errorCode(error) === 'EINVAL' || Promise.reject(error));
      return file.close();
    }
    this.confirmed.add(0, size);
    if (hasHoles || this.opened.oldSize > size || this.confirmed.total > size) await file.setAttributes({ size });
    await this.setModeAndTimes();
    if (run.options.fsync) await file.sync();
    // A gateway shows a file only once it is closed. A real file can be looked at meanwhile.
    const closing = file.close();
    const look = (): Promise<Attributes | undefined> => files.stat(this.opened.path).catch(ifRefused);
    [this.finished] = await Promise.all([this.order === 'any' ? look() : closing.then(look), closing]);
    const stored = this.finished?.size ?? size;
    if (stored !== size && !isKernelPath(this.opened.path)) {
      throw new FileError(
        'write',
        files.label(plan.target.path),
        `it has ${stored} bytes after ${size} were written`,
        'EIO',
      );
    }
  }

  /** Gives the file its name. */
  async publish(): Promise<void> {
    const { files, path } = this.plan.target;
    this.run.signal.throwIfAborted();
    if (!this.inPlace) {
      await retrying(async (again) => {
        // Nobody else knows the part's name, so if it is gone, the rename that was cut off took effect.
        if (again && !(await files.lstat(this.opened.path).catch(ifMissing))) return void (await files.lstat(path));
        await files.rename(this.opened.path, path).catch((cause: unknown) => {
          throw cause instanceof FileError
            ? new RenameRefusedError('write', files.label(path), cause.reason, cause.code, { cause })
            : cause;
        });
      });
    }
    const { key, version } = this.plan;
    const targetMtime = this.finished?.mtime ?? 0;
    this.journal.record({ file: key, state: 'done', ...version, targetMtime, with: demandsOf(this.run.options) });
    this.release();
  }

  /** Removes what was written, unless it is in place. */
  async discard(): Promise<void> {
    await this.file.close().catch(ignore);
    try {
      if (!this.inPlace) await this.place.files.remove(this.opened.path).catch(ifMissing);
      this.journal.record({ file: this.plan.key, state: 'dropped' });
    } catch {
      // The journal still names the part, so a later run removes it.
    } finally {
      this.release();
    }
  }

  /** Keeps what the same command can carry on from, and returns the error with what is left added to it. */
  async abandon(error: unknown, linkIsDown: boolean): Promise<unknown> {
    const left = this.describe();
    if (this.worthKeeping || linkIsDown) {
      this.file.close().catch(ignore);
      this.release(linkIsDown);
    } else {
      await this.discard();
    }
    if (error instanceof FileError && left) error.hint = [error.hint ?? [], left].flat().join(' ');
    return error;
  }

  /** Names the target rather than the part file, and finds out whether a server's bare "failure" is a full disk. */
  async explain(error: unknown): Promise<unknown> {
    const { files, path } = this.plan.target;
    if (!(error instanceof FileError) || error.path !== files.label(this.opened.path)) return error;
    let { reason, code } = error;
    let hint: string | undefined;
    if (['EIO', 'ENOSPC', 'EDQUOT'].includes(errorCode(error) ?? '') && !isSpecial(this.plan.target)) {
      const free = (await files.space(posix.dirname(path)).catch(ignore))?.availableBytes;
      const needed = Math.max(this.plan.version.size - this.confirmed.total, 1);
      if (free !== undefined && free < Math.max(needed, MiB)) {
        [reason, code] = [`no space left (${formatBytes(needed)} more needed, ${formatBytes(free)} free)`, 'ENOSPC'];
      }
      hint = code === 'EIO' ? 'The disk or a quota may be full.' : 'Free some space.';
    }
    return new FileError(error.operation, files.label(path), reason, code, { hint, cause: error });
  }

  private get worthKeeping(): boolean {
    return this.plan.resumable && this.order === 'any' && this.journal.stored && this.confirmed.total >= WORTH_RESUMING;
  }

  private leftBehind(): string | undefined {
    const { target, version } = this.plan;
    const name = quoted(target.files.label(target.path));
    const state =
      this.inPlace && !isSpecial(target) ? `${name} was being written in place, and is incomplete.` : undefined;
    if (!this.worthKeeping) return state;
    const percent = Math.min(99, Math.floor((100 * this.confirmed.total) / version.size));
    return state
      ? `${state} The same command carries on from ${percent}%.`
      : `The same command carries on with ${name} from ${percent}%.`;
  }

  private note(): void {
    this.notedAt = performance.now();
    if (!this.plan.resumable || this.order !== 'any') return;
    const part = this.inPlace ? undefined : this.opened.journalPath;
    this.journal.record({
      file: this.plan.key,
      state: 'begun',
      part,
      ...this.plan.version,
      ranges: this.confirmed.list(),
    });
  }

  private async setModeAndTimes(): Promise<void> {
    const { times, target, exactMode } = this.plan;
    const mode = exactMode ?? (await this.opened.finalMode());
    if (mode === undefined && !times) return;
    try {
      await this.file.setAttributes({ mode, ...times });
    } catch (error) {
      if (!(error instanceof FileError)) throw error;
      if (times) this.run.warnAttributesRefused(target, error);
    }
  }

  private release(stillDescribed = false): void {
    this.opened.unlock?.();
    if (!stillDescribed) this.run.leftBehind.delete(this.describe);
  }
}
