import { ignore } from '../base/async.js';
import { errorCode } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { ifMissing, ifRefused, type OpenFile } from '../files/file-system.js';
import { lastingPath } from '../files/local.js';
import { retrying } from '../files/retry.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { lockInPlace } from './in-place-lock.js';
import type { Journal } from './journal.js';
import type { SourceVersion } from './journal-format.js';
import { Ranges } from './ranges.js';
import type { Run } from './run.js';
import { isSpecial, partPath, type Target } from './target.js';

const OWNER_WRITE = 0o200;
/** Why a folder takes no part file although the target itself may be writable. A full disk is not among them. */
const NO_NEW_FILE = ['EACCES', 'EPERM', 'EROFS', 'ENAMETOOLONG', 'EINVAL', 'ENOTSUP'];

export interface DraftPlan {
  key: string;
  target: Target;
  version: SourceVersion;
  /** Of a new file, before the umask. */
  mode: number;
  /** The mode that it is to have whatever the umask or the old file say. */
  exactMode?: number;
  times?: Pick<Attributes, 'atime' | 'mtime'>;
  inPlace: boolean;
  inOrder: boolean;
  spread: boolean;
  /** The source can be read again. */
  resumable: boolean;
  /** The target's first bytes, which are known to be right. */
  prefix?: number;
}

export interface Opened {
  file: OpenFile;
  path: string;
  /** `path` as the journal has it: found again from any working folder. */
  journalPath?: string;
  confirmed: Ranges;
  /** It holds bytes from an earlier run, which are yet to be checked. */
  resumed: boolean;
  /** What has not been written reads as zeros. */
  blank: boolean;
  oldSize: number;
  /** The mode to end with, if it does not have it yet. */
  finalMode(): Promise<number | undefined>;
  unlock?(): void;
}

/** Opens the file that a copy writes to, carrying on with an earlier run's where the journal allows. */
export async function openDraft(run: Run, journal: Journal, plan: DraftPlan): Promise<Opened> {
  const { files, path } = plan.target;
  try {
    const part = plan.inPlace ? undefined : await retrying((again) => openPart(journal, plan, again));
    return part ?? (await openInPlace(run, journal, plan));
  } catch (error) {
    throw error instanceof FileError
      ? new FileError('write', files.label(path), error.reason, error.code, { cause: error })
      : error;
  }
}

/** Undefined if a part file cannot stand in for the target. */
async function openPart(journal: Journal, plan: DraftPlan, again: boolean): Promise<Opened | undefined> {
  const { key, target, version, spread } = plan;
  const { files, existing } = target;
  const path = partPath(target.path, key);
  const journalPath = lastingPath({ files, path });
  const earlier = journal.recall(key);
  const keptMode = existing?.mode === undefined ? undefined : existing.mode & 0o7777;
  const opened = (file: OpenFile, confirmed = new Ranges()): Opened => ({
    file,
    path,
    journalPath,
    confirmed,
    resumed: confirmed.total > 0,
    blank: true,
    oldSize: 0,
    async finalMode() {
      if (keptMode !== undefined) return keptMode === ((keptMode & 0o777) | OWNER_WRITE) ? undefined : keptMode;
      const { mode } = plan.mode & OWNER_WRITE ? {} : ((await files.stat(path).catch(ifRefused)) ?? {});
      return mode && mode & 0o777 & ~OWNER_WRITE;
    },
  });

  // Renaming asks only the folder's leave, so the file's own is asked here.
  if (existing) await (await files.open(target.path, { access: 'write' })).close();
  const confirmed = resumableRanges(journal, plan, journalPath);
  const kept = confirmed && (await files.open(path, { access: 'write', spread }).catch(ifRefused));
  if (!kept && (again || earlier?.state === 'begun')) await files.remove(path).catch(ifRefused);

  if (!kept) journal.record({ file: key, state: 'begun', part: journalPath, ...version, ranges: [] });
  const giveUp = async (file?: OpenFile): Promise<undefined> => {
    await file?.close().catch(ignore);
    if (file) await files.remove(path).catch(ifMissing);
    journal.record({ file: key, state: 'dropped' });
    return undefined;
  };
  let file: OpenFile;
  try {
    // Its owner must be able to open it again. Until it has the old file's owner, nobody else may read it.
    const mode = ((plan.exactMode ?? keptMode ?? plan.mode) & (existing ? 0o700 : 0o777)) | OWNER_WRITE;
    file = kept ?? (await files.open(path, { access: 'write', create: 'new', mode, spread }));
  } catch (error) {
    ifRefused(error);
    await giveUp();
    if (NO_NEW_FILE.includes(errorCode(error) ?? '')) return undefined;
    throw error;
  }
  if (existing && !(await takeOwnerAndMode(file, existing, plan.exactMode ?? keptMode))) return giveUp(file);
  return opened(file, kept && confirmed);
}

async function takeOwnerAndMode(file: OpenFile, { uid, gid }: Attributes, mode: number | undefined): Promise<boolean> {
  try {
    const own = await file.stat();
    if (own.uid !== uid || own.gid !== gid) await file.setAttributes({ uid, gid });
    if (mode !== undefined) await file.setAttributes({ mode: (mode & 0o777) | OWNER_WRITE });
    return true;
  } catch (error) {
    return ifRefused(error) ?? false;
  }
}

async function openInPlace(run: Run, journal: Journal, plan: DraftPlan): Promise<Opened> {
  const { target, version, mode, spread, prefix } = plan;
  const { files, path, existing } = target;
  const special = isSpecial(target);
  const waiting = (): void => run.warn(`waiting for another copy that is writing ${quoted(files.label(path))}`);
  const identity = [files.id, lastingPath({ files, path })];
  const unlock = special ? undefined : await lockInPlace(run.stateFolder, identity, waiting, run.signal);
  try {
    const earlier = existing && resumableRanges(journal, plan, undefined);
    // The target may be the source itself, seen through a host, so it is cut to size last where that can be done.
    const maybeTheSource =
      existing?.size === version.size && Math.floor(existing.mtime ?? 0) === Math.floor(version.mtime);
    const cutLast = files.abilities.randomWrites && !plan.inOrder && !run.options.sparse && existing !== undefined;
    const truncate = !special && !earlier && prefix === undefined && !maybeTheSource && !cutLast;
    const file = await retrying(() =>
      files.open(path, { access: 'write', create: 'if-missing', truncate, mode, spread: spread && !special }),
    );
    // Another copy may have written it while this one waited its turn.
    const oldSize = truncate || special ? 0 : ((await files.stat(path).catch(ifRefused))?.size ?? 0);
    const confirmed = earlier ?? new Ranges([[0, prefix ?? 0]]);
    return {
      file,
      path,
      confirmed,
      resumed: earlier !== undefined,
      blank: truncate,
      oldSize,
      finalMode: async () => undefined,
      unlock,
    };
  } catch (error) {
    unlock?.();
    throw error;
  }
}

function resumableRanges(journal: Journal, plan: DraftPlan, part: string | undefined): Ranges | undefined {
  const earlier = journal.recall(plan.key);
  if (earlier?.state !== 'begun' || earlier.part !== part || earlier.ranges.length === 0) return undefined;
  const unchanged = earlier.size === plan.version.size && earlier.mtime === plan.version.mtime;
  return unchanged && plan.resumable && !plan.inOrder ? new Ranges(earlier.ranges) : undefined;
}
