import {
  constants,
  promises as fs,
  lstatSync,
  open,
  openSync,
  type PathLike,
  readFileSync,
  renameSync,
  type Stats,
  statSync,
} from 'node:fs';
import { promisify } from 'node:util';
import { ignore, unlessThrown } from '../base/async.js';
import { fromBytes, KiB, MiB, nativePath } from '../base/bytes.js';
import type { Attributes, DirectoryEntry, DiskSpace } from '../sftp/attributes.js';
import type { FileSystem, ModeAndTimes, OpenFile, OpenOptions, Place, SmallFile } from './file-system.js';
import { applyAttributes, attempt, LocalFile, toAttributes } from './local-file.js';
import { createSmallSync, readSmallSync } from './local-small.js';
import { joinPath, resolvePath } from './paths.js';
import { quickCall } from './quick-calls.js';

const openDescriptor = promisify(open);
const LISTING_BATCH = 256;
const MOST_OPEN_FILES = 2048;
/** Node's own, the journal and the connections. */
const OTHER_DESCRIPTORS = 40;
const ACCESS = { read: constants.O_RDONLY, write: constants.O_WRONLY, 'read-write': constants.O_RDWR };
const CREATE = { new: constants.O_CREAT | constants.O_EXCL, 'if-missing': constants.O_CREAT };

class LocalFileSystem implements FileSystem {
  readonly id = 'local';
  readonly abilities = { replace: true, randomWrites: true, sync: true, copyWithin: false };
  readonly requestSize = 256 * KiB;
  readonly capacity = 2 * MiB;
  private descriptors?: number;

  get mostOpenFiles(): number {
    this.descriptors ??= descriptorLimit();
    return Math.min(Math.max(1, Math.floor((this.descriptors - OTHER_DESCRIPTORS) * 0.45)), MOST_OPEN_FILES);
  }

  label(path: string): string {
    return path;
  }

  stat(path: string): Promise<Attributes> {
    return examine(path, statSync, fs.stat);
  }

  lstat(path: string): Promise<Attributes> {
    return examine(path, lstatSync, fs.lstat);
  }

  async *list(path: string): AsyncIterable<DirectoryEntry[]> {
    const names = (await attempt('list', path, fs.readdir(nativePath(path), 'buffer'))).map(fromBytes);
    // An entry that cannot be examined is listed with no attributes; whoever needs them learns why.
    const describe = async (name: string): Promise<DirectoryEntry> => ({
      name,
      attributes: (await this.lstat(joinPath(path, name)).catch(ignore)) ?? {},
    });
    for (let at = 0; at < names.length; at += LISTING_BATCH) {
      yield await Promise.all(names.slice(at, at + LISTING_BATCH).map(describe));
    }
  }

  async open(path: string, { access, create, truncate, mode }: OpenOptions): Promise<OpenFile> {
    const flags = ACCESS[access] | (create ? CREATE[create] : 0) | (truncate ? constants.O_TRUNC : 0);
    const name = nativePath(path);
    const onThread = (): Promise<number> => openDescriptor(name, flags, mode);
    // A source has been seen to be a regular file. An existing target may be anything.
    const regular = create === 'new' || access === 'read';
    const opening = regular ? quickCall(() => openSync(name, flags, mode), onThread) : onThread();
    return new LocalFile(await attempt('open', path, opening), path, regular);
  }

  readSmall(path: string, length: number): Promise<SmallFile> {
    const onThreads = async (): Promise<SmallFile> => {
      const file = await this.open(path, { access: 'read' });
      try {
        return { data: await file.read(0, length), attributes: await file.stat() };
      } finally {
        await file.close();
      }
    };
    return quickCall(() => readSmallSync(path, length), onThreads);
  }

  createSmall(path: string, mode: number, data: Buffer[], settings?: ModeAndTimes): Promise<Attributes> {
    const onThreads = async (): Promise<Attributes> => {
      const file = await this.open(path, { access: 'write', create: 'new', mode });
      try {
        await file.write(0, data);
        if (settings) await file.setAttributes(settings);
        return await file.stat();
      } finally {
        await file.close();
      }
    };
    return quickCall(() => createSmallSync(path, mode, data, settings), onThreads);
  }

  setAttributes(path: string, attributes: Attributes): Promise<void> {
    return attempt('set attributes of', path, applyAttributes(nativePath(path), fs, attributes));
  }

  mkdir(path: string, mode: number): Promise<void> {
    return attempt('make folder', path, fs.mkdir(nativePath(path), mode));
  }

  rmdir(path: string): Promise<void> {
    return attempt('remove folder', path, fs.rmdir(nativePath(path)));
  }

  remove(path: string): Promise<void> {
    return attempt('remove', path, fs.unlink(nativePath(path)));
  }

  rename(from: string, to: string): Promise<void> {
    const names = [nativePath(from), nativePath(to)] as const;
    return attempt(
      'rename',
      from,
      quickCall(
        () => renameSync(...names),
        () => fs.rename(...names),
      ),
    );
  }

  async realpath(path: string): Promise<string> {
    return fromBytes(await attempt('resolve', path, fs.realpath(nativePath(path), 'buffer')));
  }

  async readlink(path: string): Promise<string> {
    return fromBytes(await attempt('read link', path, fs.readlink(nativePath(path), 'buffer')));
  }

  symlink(target: string, path: string): Promise<void> {
    return attempt('make link', path, fs.symlink(nativePath(target), nativePath(path)));
  }

  async space(path: string): Promise<DiskSpace> {
    const { bsize, blocks, bfree, bavail, files, ffree } = await attempt('measure', path, fs.statfs(nativePath(path)));
    return {
      totalBytes: blocks * bsize,
      freeBytes: bfree * bsize,
      availableBytes: bavail * bsize,
      totalInodes: files,
      freeInodes: ffree,
      availableInodes: ffree,
    };
  }
}

/** Node raises its soft limit to the hard one, which only Linux tells, and which is ample nearly everywhere else. */
function descriptorLimit(): number {
  const limits = unlessThrown(() => readFileSync('/proc/self/limits', 'utf8')) ?? '';
  return Number(/^Max open files\s+(\d+)/m.exec(limits)?.[1] ?? 2048);
}

function examine(
  path: string,
  here: (name: PathLike) => Stats,
  onThread: (name: PathLike) => Promise<Stats>,
): Promise<Attributes> {
  const name = nativePath(path);
  const look = (): Promise<Attributes> => onThread(name).then(toAttributes);
  return attempt(
    'stat',
    path,
    quickCall(() => toAttributes(here(name)), look),
  );
}

export const localFiles: FileSystem = new LocalFileSystem();

/** A path that leads to the same file from any working folder. */
export function lastingPath({ files, path }: Place): string {
  return files === localFiles ? resolvePath(process.cwd(), path) : path;
}
