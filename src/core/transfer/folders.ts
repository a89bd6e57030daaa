import { Budget } from '../base/budget.js';
import { ifMissing, ifRefused, type Place } from '../files/file-system.js';
import { retrying } from '../files/retry.js';
import { type Attributes, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import type { Run } from './run.js';
import type { TargetHints } from './target.js';

const OWNER_ALL = 0o700;

/** Makes the target's folders, open to their owner while they fill, and gives them their modes and times last. */
export class Folders {
  /** By depth. */
  private readonly finishing: { place: Place; attributes: Attributes }[][] = [];

  constructor(private readonly run: Run) {}

  /** Returns whether the folder is new. */
  async make(
    place: Place,
    source: Attributes,
    depth: number,
    { inNewFolder, replaceLink }: TargetHints,
  ): Promise<boolean> {
    const { files, path } = place;
    const { preserve, sync, dryRun } = this.run.options;
    const mode = (source.mode ?? 0o777) & 0o1777;
    const look = (): Promise<Attributes | undefined> =>
      (replaceLink ? files.lstat(path) : files.stat(path)).catch(ifMissing);
    let existing = inNewFolder ? undefined : await look();
    if (!existing && !dryRun) {
      try {
        await retrying(() => files.mkdir(path, mode | OWNER_ALL));
      } catch (error) {
        // Another copy may have made it, or our own request before a drop.
        existing = ifRefused(error) ?? (await look().catch(ifRefused));
        if (!existing) throw error;
      }
    }
    if (existing && kindOf(existing) !== 'folder') {
      throw new FileError('make folder', files.label(path), `a ${kindOf(existing)} has that name`, 'ENOTDIR');
    }
    if (dryRun) return !existing;

    const last: Attributes =
      (preserve || sync) && source.mtime !== undefined ? { atime: source.atime, mtime: source.mtime } : {};
    const has = existing?.mode ?? OWNER_ALL;
    if (preserve) {
      last.mode = mode;
      if ((has & OWNER_ALL) !== OWNER_ALL)
        await files.setAttributes(path, { mode: (has & 0o7777) | OWNER_ALL }).catch(ifRefused);
    } else if (!existing && (mode & OWNER_ALL) !== OWNER_ALL) {
      last.mode = ((await look())?.mode ?? mode) & 0o7777 & (mode | ~OWNER_ALL);
    }
    if (Object.keys(last).length > 0) {
      while (this.finishing.length <= depth) this.finishing.push([]);
      this.finishing[depth]?.push({ place, attributes: last });
    }
    return !existing;
  }

  /** The deepest first, because a folder's new mode may bar the way to those below it. */
  async finish(): Promise<void> {
    const { preserve, sync } = this.run.options;
    const slots = new Budget(() => 512);
    const set = async ({ files, path }: Place, attributes: Attributes): Promise<void> => {
      await files.setAttributes(path, attributes).catch((error: unknown) => {
        if (!(error instanceof FileError)) throw error;
        if (preserve || sync) this.run.warnAttributesRefused({ files, path }, error);
      });
    };
    for (const level of this.finishing.reverse()) {
      await Promise.all(level.map(({ place, attributes }) => slots.run(() => set(place, attributes))));
    }
  }
}
