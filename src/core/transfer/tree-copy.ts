import { posix } from 'node:path';
import { ignore } from '../base/async.js';
import { Budget } from '../base/budget.js';
import type { FileSystem, Place } from '../files/file-system.js';
import { ifRefused } from '../files/file-system.js';
import { isWithin, joinPath } from '../files/paths.js';
import { RemoteFileSystem } from '../files/remote.js';
import { type DirectoryEntry, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { FileCopy, planDraft } from './file-copy.js';
import { Folders } from './folders.js';
import type { Journal } from './journal.js';
import { demandsOf } from './journal-format.js';
import { copyLink } from './links.js';
import type { Run } from './run.js';
import { SmallFiles } from './small-files.js';
import { inspectTarget, type Target, type TargetHints } from './target.js';
import { TaskQueue } from './task-queue.js';
import { type Found, Walker } from './walk.js';

const FOLDERS_AT_ONCE = 32;
const MANY_FILES = 100;
/** A guess, for a folder that has not been listed yet. */
const FILES_A_FOLDER = 10;
/** How far the walk may run ahead of the copy: far enough for a fair total, at a bounded cost in memory. */
const MOST_FILES_WAITING = 20_000;
/** Files under way for each millisecond of round trip. More than it takes to hide the wait only costs memory. */
const FILES_A_MILLISECOND = 32;
/** A file spends about this many round trips open for each one in which its data moves. */
const OPEN_TIME_FACTOR = 4;

/** A source with the exact path that it is to have. */
export interface CopyPair {
  source: Place;
  target: string;
  /** The target has just been seen to lead nowhere. */
  absent?: boolean;
}

interface Job extends TargetHints {
  source: Found;
  target: string;
}

/** Copies files and trees to one file system, walking while it copies. */
export class TreeCopy {
  private readonly walker: Walker;
  private readonly folders: Folders;
  private readonly smallFiles: SmallFiles;
  private readonly folderQueue: TaskQueue<Job>;
  private readonly fileQueue: TaskQueue<Job>;
  private readonly links: Job[] = [];
  /** Large files go a few at a time, so that they finish one by one and new connections get their share. */
  private readonly openBytes: Budget;
  private listed = 0;

  private constructor(
    private readonly run: Run,
    private readonly files: FileSystem,
    private readonly journal: Journal,
    filesAtOnce: () => number,
  ) {
    this.walker = new Walker(run);
    this.folders = new Folders(run);
    this.smallFiles = new SmallFiles(run, journal);
    this.folderQueue = new TaskQueue(
      () => FOLDERS_AT_ONCE,
      (job) => this.guarded(job.source, () => this.copyFolder(job)),
    );
    this.fileQueue = new TaskQueue(filesAtOnce, (job) => this.guarded(job.source, () => this.copyEntry(job), true));
    this.openBytes = new Budget(() => OPEN_TIME_FACTOR * run.capacity);
  }

  static async perform(run: Run, pairs: CopyPair[], files: FileSystem, journal: Journal): Promise<void> {
    const sides = [...new Set([files, ...pairs.map(({ source }) => source.files)])];
    // Asked each time, because a server tells its limits only a round trip after it has started.
    const filesAtOnce = (): number =>
      Math.min(...sides.map((side) => side.mostOpenFiles), FILES_A_MILLISECOND * (run.roundTripMs + 4));
    const copy = new TreeCopy(run, files, journal, filesAtOnce);
    for (const round of inRounds(pairs)) await copy.copyAll(round);
    // Links come last, so that nothing is written through one that the source has just supplied.
    for (const link of copy.links) copy.fileQueue.push(link);
    await copy.fileQueue.drainTo(0);
    run.signal.throwIfAborted();
    await copy.folders.finish();
  }

  private async copyAll(pairs: CopyPair[]): Promise<void> {
    this.run.progress.counting++;
    const operands = new TaskQueue<CopyPair>(
      () => 512,
      ({ source, target, absent }) =>
        this.guarded(source, async () => {
          const found = await this.walker.operand(source);
          if (found?.kind === 'folder' && source.files === this.files) await this.refuseIntoItself(found, target);
          // A file's target may still be a link that leads nowhere.
          if (found) this.add({ source: found, target, inNewFolder: absent && found.kind === 'folder' });
        }),
    );
    for (const pair of pairs) operands.push(pair);
    await operands.drainTo(0);
    await this.folderQueue.drainTo(0);
    this.run.progress.counting--;
    await this.fileQueue.drainTo(0);
  }

  private add(job: Job): void {
    const { kind, attributes } = job.source;
    if (kind !== 'folder') this.run.progress.found(kind === 'file' ? attributes.size : 0);
    // With --sync, most files turn out to need no copying.
    if ((attributes.size ?? 0) > this.run.capacity && !this.run.options.sync) this.run.expectWork(this.files);
    if (kind === 'link') this.links.push(job);
    else (kind === 'folder' ? this.folderQueue : this.fileQueue).push(job);
  }

  private async copyFolder(job: Job): Promise<void> {
    const { source, target } = job;
    this.run.options.onFolder?.(source.path, source.relative);
    const depth = source.relative ? source.relative.split('/').length : 0;
    const making = this.folders.make({ files: this.files, path: target }, source.attributes, depth, job);
    making.catch(ignore);
    const listing = this.walker.list(source, async (entries) => {
      this.noteListed(entries);
      const inNewFolder = await making;
      const added = entries.map((entry) => {
        const path = joinPath(source.path, entry.name);
        return this.guarded({ files: source.files, path }, async () => {
          const found = await this.walker.entry(source, path, entry);
          // A link that an earlier run copied must not lead this one out of the target.
          if (found)
            this.add({
              source: found,
              target: joinPath(target, entry.name),
              inNewFolder,
              replaceLink: this.run.options.links,
            });
        });
      });
      await Promise.all(added);
      await this.fileQueue.drainTo(MOST_FILES_WAITING);
    });
    await listing.finally(() => making);
  }

  private noteListed(entries: DirectoryEntry[]): void {
    const { sync, dryRun } = this.run.options;
    const wereFew = this.listed < MANY_FILES;
    for (const { attributes } of entries) this.listed += kindOf(attributes) === 'folder' ? FILES_A_FOLDER : 1;
    if (wereFew && this.listed >= MANY_FILES && !sync && !dryRun && this.files instanceof RemoteFileSystem)
      this.files.scheduler.expectSmallWrites();
  }

  private async copyEntry(job: Job): Promise<void> {
    const { run, files } = this;
    const { source } = job;
    const { dryRun = false } = run.options;
    const size = source.kind === 'file' ? (source.attributes.size ?? 0) : 0;
    const place = { files, path: job.target };
    const label = source.files.label(source.path);
    const key = this.journal.fileKey(label, job.target);
    const report = (outcome: 'copied' | 'resumed' | 'skipped' | 'planned', bytes = size): void => {
      if (outcome === 'skipped') run.progress.skipped(size);
      if (outcome === 'copied' || outcome === 'resumed') run.copied(label, files.label(job.target), bytes, outcome);
      else run.emit({ type: 'file', source: label, target: files.label(job.target), size, outcome });
    };
    await run.flow.unpaused();
    if (source.kind === 'link')
      return report((await copyLink(source, place, key, dryRun)) ? (dryRun ? 'planned' : 'copied') : 'skipped');
    const target = await inspectTarget(place, { ...job, dryRun });
    if (this.isUpToDate(source, target, key)) return report('skipped');
    if (dryRun) return report('planned');

    await this.openBytes.run(
      async () => {
        run.signal.throwIfAborted();
        const shown = run.progress.begin(source.relative || posix.basename(source.path), size);
        try {
          const plan = planDraft(run, key, source.attributes, target);
          if (this.smallFiles.suits(source, plan) && (await this.smallFiles.copy(source, plan))) {
            run.progress.advance(shown, size, size);
            report('copied');
          } else report(await new FileCopy(run, this.journal, key, source, target, shown).perform(), shown.done);
        } finally {
          run.progress.end(shown);
        }
      },
      Math.min(size, run.capacity),
    );
  }

  private isUpToDate({ attributes: { size, mtime } }: Found, { existing }: Target, key: string): boolean {
    if (existing?.mtime === undefined || mtime === undefined || existing.size !== size) return false;
    const earlier = this.journal.recall(key);
    if (earlier?.state === 'begun' && !earlier.part) return false;
    // SFTP carries whole seconds.
    if (this.run.options.sync && Math.floor(existing.mtime) === Math.floor(mtime)) return true;
    return (
      earlier?.state === 'done' &&
      earlier.size === size &&
      earlier.mtime === mtime &&
      earlier.targetMtime === existing.mtime &&
      demandsOf(this.run.options).every((demand) => earlier.with?.includes(demand))
    );
  }

  private async refuseIntoItself(source: Found, target: string): Promise<void> {
    const [from, into] = await Promise.all(
      [source.path, posix.dirname(target)].map((path) => this.files.realpath(path).catch(ifRefused)),
    );
    if (from && into && isWithin(into, from) && posix.resolve(into, posix.basename(target)) !== from) {
      throw new FileError('copy', source.files.label(source.path), 'the target lies inside it', 'EINVAL');
    }
  }

  private async guarded({ files, path }: Place, work: () => Promise<void>, counted = false): Promise<void> {
    try {
      if (!this.run.signal.aborted) await work();
    } catch (error) {
      // A failure counts as a file done, so it must be among the files to do.
      if (!counted) this.run.progress.found();
      this.run.fail(files.label(path), error);
    }
  }
}

/** Sources that have one target go one after another, so that the last wins, as in scp. */
function inRounds(pairs: CopyPair[]): CopyPair[][] {
  const rounds: CopyPair[][] = [];
  const uses = new Map<string, number>();
  for (const pair of pairs) {
    const round = uses.get(pair.target) ?? 0;
    uses.set(pair.target, round + 1);
    if (round === rounds.length) rounds.push([]);
    rounds[round]?.push(pair);
  }
  return rounds;
}
