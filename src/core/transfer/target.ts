import { posix } from 'node:path';
import { ignore } from '../base/async.js';
import { ifMissing, type Place } from '../files/file-system.js';
import { joinPath, resolvePath } from '../files/paths.js';
import { type Attributes, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { PART_SUFFIX } from './journal-format.js';

const MOST_LINKS = 40;
/** With the key and the suffix, this stays within the 143 bytes that eCryptfs allows a name. */
const NAME_BYTES_KEPT = 100;

/** Where a file is to go, once links have been followed. */
export interface Target extends Place {
  existing?: Attributes;
  /** Renaming onto it would change more than its content, or cannot be done. */
  needsInPlace: boolean;
}

export interface TargetHints {
  /** Its folder has just been made, so there is nothing to look at. */
  inNewFolder?: boolean;
  /** A link at the target is replaced, not followed. */
  replaceLink?: boolean;
  /** Nothing may be changed. */
  dryRun?: boolean;
}

export async function inspectTarget(
  place: Place,
  { inNewFolder, replaceLink, dryRun }: TargetHints = {},
): Promise<Target> {
  const { files } = place;
  const found = (path: string, existing?: Attributes, special = false): Target => {
    const kind = existing ? kindOf(existing) : 'file';
    if (kind === 'folder') throw new FileError('write', files.label(place.path), 'it is a folder', 'EISDIR');
    const needsInPlace = special || kind !== 'file' || (existing?.links ?? 1) > 1 || !files.abilities.replace;
    return { files, path, existing, needsInPlace };
  };
  if (inNewFolder) return found(place.path);

  for (let path = place.path, links = 0; links <= MOST_LINKS; links++) {
    if (isKernelPath(path)) return found(path, await files.stat(path).catch(ifMissing), true);
    let existing: Attributes | undefined;
    try {
      existing = await files.lstat(path).catch(ifMissing);
    } catch (error) {
      // A drop box takes files and tells nothing about them. If the path is bad, opening it says why.
      if (error instanceof FileError) return found(path, undefined, true);
      throw error;
    }
    if (!existing || kindOf(existing) !== 'link') return found(path, existing);
    if (replaceLink) {
      if (!files.abilities.replace && !dryRun) await files.remove(path).catch(ignore);
      return found(path);
    }
    path = resolvePath(posix.dirname(path), await files.readlink(path));
  }
  throw new FileError('write', files.label(place.path), 'too many levels of symbolic links', 'ELOOP');
}

/** A hidden name beside the target. `key` is unique to one file of one copy. */
export function partPath(target: string, key: string): string {
  let name = posix.basename(target);
  while (Buffer.byteLength(name) > NAME_BYTES_KEPT) name = name.replace(/.$/su, '');
  return joinPath(posix.dirname(target), `.${name}.${key}${PART_SUFFIX}`);
}

/** Whether the target is a pipe, a device or the like, which takes bytes only in order and has no size. */
export function isSpecial({ existing }: Target): boolean {
  return existing !== undefined && !['file', 'unknown'].includes(kindOf(existing));
}

/** Names here stand for the kernel's objects, not for stored files. /dev/shm is an ordinary folder. */
export function isKernelPath(path: string): boolean {
  return /^\/+(dev\/(?!shm\/)|proc\/|sys\/)/.test(path);
}
