import type { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { UsageError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import type { SftpConnection } from '../core/files/carrier.js';
import type { OpenFile, OpenOptions } from '../core/files/file-system.js';
import { RemoteFileSystem } from '../core/files/remote.js';
import type { DiskSpace } from '../core/sftp/attributes.js';
import type { Connection, Session } from '../core/ssh/connection.js';
import { connectionClosed } from '../core/ssh/failures.js';
import type { Host } from '../core/ssh/host.js';
import { collect, opening } from './calls.js';
import * as is from './checks.js';
import { explained } from './sftp-causes.js';
import {
  checkChanges,
  type FileChanges,
  type FileInfo,
  LARGEST_READ,
  presentFile,
  type SftpFile,
  toBuffer,
  toInfo,
} from './sftp-file.js';
import { readAhead, readStream, WriteBehind } from './sftp-streams.js';

/** As in node:fs. */
export type OpenFlags = 'r' | 'r+' | 'w' | 'w+' | 'wx' | 'wx+';

export interface OpenFileOptions {
  /** By default 'r'. */
  flags?: OpenFlags;
  /** For a file that is created, before the server's umask. By default 0o666. */
  mode?: number;
  signal?: AbortSignal;
}

export interface WriteOptions extends Omit<OpenFileOptions, 'flags'> {
  /** By default 'w'. With 'a' the data is appended. */
  flags?: Exclude<OpenFlags, 'r'> | 'a';
}

/** A server's files. What it refuses is an SftpError. A relative path starts where the server chooses, usually home. */
export interface Sftp {
  stat(path: string): Promise<FileInfo>;
  lstat(path: string): Promise<FileInfo>;
  setAttributes(path: string, changes: FileChanges): Promise<void>;
  /** A folder's entries, without "." and "..". Links are not followed. */
  list(path: string, options?: { signal?: AbortSignal }): AsyncIterable<FileInfo & { name: string }>;
  mkdir(path: string, options?: { mode?: number }): Promise<void>;
  rmdir(path: string): Promise<void>;
  remove(path: string): Promise<void>;
  /** Replaces `to`, where the server can. */
  rename(from: string, to: string): Promise<void>;
  realpath(path: string): Promise<string>;
  readlink(path: string): Promise<string>;
  symlink(target: string, path: string): Promise<void>;
  space(path: string): Promise<DiskSpace>;
  open(path: string, options?: OpenFileOptions): Promise<SftpFile>;
  /** Opens a file for `use`, and closes it whether that returns or throws. */
  withFile<T>(path: string, use: (file: SftpFile) => T | Promise<T>, options?: OpenFileOptions): Promise<T>;
  /** A file of more than `maxBytes`, by default 1 GiB, is an error. */
  readFile(path: string, options?: { maxBytes?: number; signal?: AbortSignal }): Promise<Buffer>;
  writeFile(path: string, data: string | Uint8Array, options?: WriteOptions): Promise<void>;
  createReadStream(path: string, options?: { offset?: number; length?: number; signal?: AbortSignal }): Readable;
  /** 'finish' means that the server has confirmed every byte, and the close. */
  createWriteStream(path: string, options?: WriteOptions & { offset?: number }): Writable;
  /** Ends SFTP at once. The connection goes on. */
  close(): void;
}

const FLAGS: Record<OpenFlags | 'a', OpenOptions> = {
  r: { access: 'read' },
  'r+': { access: 'read-write' },
  w: { access: 'write', create: 'if-missing', truncate: true },
  'w+': { access: 'read-write', create: 'if-missing', truncate: true },
  wx: { access: 'write', create: 'new' },
  'wx+': { access: 'read-write', create: 'new' },
  // One handle keeps the writes in order.
  a: { access: 'write', create: 'if-missing', append: true, spread: false },
};

const flagsBut = (other: string): is.Check => is.oneOf(...Object.keys(FLAGS).filter((flags) => flags !== other));
const isOpenOptions = is.options<OpenFileOptions>({ flags: flagsBut('a'), mode: is.uint32, signal: is.signal });
const WRITE_SHAPE: is.Shape<WriteOptions> = { flags: flagsBut('r'), mode: is.uint32, signal: is.signal };

/** @internal */
export async function openSftp(connection: Connection, { name, id }: Host, signal?: AbortSignal): Promise<Sftp> {
  signal?.throwIfAborted();
  const borrowed = borrow(connection, name);
  // The program chose this one connection, so no other is opened beside it or in its place.
  const host = { name, id, repeatable: false, connect: () => Promise.reject(connectionClosed(name)) };
  try {
    return presentFiles(await RemoteFileSystem.over(borrowed, host, { retries: 0, signal }));
  } catch (error) {
    borrowed.close();
    throw error;
  }
}

/** A pool closes the connections that it is given. Closing this one ends only the sessions opened through it. */
function borrow(connection: Connection, name: string): SftpConnection {
  const sessions: Session[] = [];
  const returned = new AbortController();
  const keep = async (open: () => Promise<Session>): Promise<Session> => {
    const session = await opening(open, (late) => late.destroy(), returned.signal);
    sessions.push(session);
    return session;
  };
  return {
    closed: connection.closed,
    exec: (command, options) => keep(() => connection.exec(command, options)),
    subsystem: (subsystem, options) => keep(() => connection.subsystem(subsystem, options)),
    close() {
      returned.abort(connectionClosed(name));
      for (const session of sessions.splice(0)) session.destroy();
    },
  };
}

function presentFiles(files: RemoteFileSystem): Sftp {
  type Opening = OpenFileOptions | WriteOptions;
  const at = (path: string): string => is.text('path', path);
  const open = async (path: string, { flags = 'r', mode = 0o666, signal }: Opening = {}): Promise<OpenFile> => {
    const suspect = FLAGS[flags].create === 'new' ? 'EEXIST' : 'EISDIR';
    const start = async (): Promise<OpenFile> => {
      const file = await files.open(at(path), { spread: true, ...FLAGS[flags], mode });
      return flags === 'a' ? fromItsEnd(file) : file;
    };
    return opening(start, (late) => late.close(), signal).catch(explained(files, path, suspect));
  };
  const openFile = async (path: string, options: OpenFileOptions | undefined): Promise<SftpFile> => {
    const file = await open(path, isOpenOptions('options', options));
    return presentFile(file, files.label(path), FLAGS[options?.flags ?? 'r'].access);
  };
  return {
    stat: async (path) => toInfo(await files.stat(at(path))),
    lstat: async (path) => toInfo(await files.lstat(at(path))),
    setAttributes: async (path, changes) => files.setAttributes(at(path), checkChanges(changes)),
    async *list(path, options) {
      const signal = is.onlySignal('options', options)?.signal;
      const batches = files.list(at(path))[Symbol.asyncIterator]();
      try {
        for (;;) {
          const { done, value } = await opening(() => batches.next(), ignore, signal);
          if (done) return;
          for (const { name, attributes } of value) yield { name, ...toInfo(attributes) };
        }
      } finally {
        batches.return?.().catch(ignore);
      }
    },
    async mkdir(path, options = {}) {
      const { mode = 0o777 } = is.options({ mode: is.uint32 })('options', options);
      return files.mkdir(at(path), mode).catch(explained(files, path, 'EEXIST'));
    },
    rmdir: async (path) => files.rmdir(at(path)).catch(explained(files, path, 'ENOTEMPTY')),
    remove: async (path) => files.remove(at(path)).catch(explained(files, path, 'EISDIR')),
    rename: async (from, to) => files.rename(at(from), at(to)),
    realpath: async (path) => files.realpath(at(path)),
    readlink: async (path) => files.readlink(at(path)),
    symlink: async (target, path) => files.symlink(at(target), at(path)).catch(explained(files, path, 'EEXIST')),
    space: async (path) => files.space(at(path)),
    open: openFile,
    async withFile(path, use, options) {
      is.callback('use', use);
      return using(await openFile(path, options), async (file) => use(file), options?.signal);
    },
    async readFile(path, options = {}) {
      const shape = { maxBytes: is.count, signal: is.signal };
      const { maxBytes = LARGEST_READ, signal } = is.options(shape)('options', options);
      const operation = `read ${quoted(files.label(at(path)))}`;
      const read = (file: OpenFile) =>
        collect(readAhead(file, files, { signal }), maxBytes, operation).catch(explained(files, path, 'EISDIR'));
      return using(await open(path, { signal }), read, signal);
    },
    async writeFile(path, data, options = {}) {
      const { flags = 'w', mode, signal } = is.options(WRITE_SHAPE)('options', options);
      const bytes = toBuffer(data);
      return using(await open(path, { flags, mode, signal }), (file) => file.write(0, [bytes]), signal);
    },
    createReadStream(path, options = {}) {
      const shape = { offset: is.count, length: is.count, signal: is.signal };
      const { offset = 0, length = Infinity, signal } = is.options(shape)('options', options);
      return readStream(() => open(path, { signal }), files, { start: offset, end: offset + length, signal });
    },
    createWriteStream(path, options = {}) {
      const shape = { ...WRITE_SHAPE, offset: is.count };
      const { offset = 0, flags = 'w', mode, signal } = is.options(shape)('options', options);
      if (flags === 'a' && offset > 0) throw new UsageError("an offset cannot be used with the flags 'a'");
      return new WriteBehind(open(path, { flags, mode, signal }), files, offset, signal);
    },
    close: () => files.close(),
  };
}

/** Closes the file whether `use` returns or throws. */
async function using<File extends Pick<OpenFile, 'close'>, T>(
  file: File,
  use: (file: File) => Promise<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  const result = await abortable(use(file), signal).catch((error: unknown) => {
    file.close().catch(ignore);
    throw error;
  });
  await abortable(file.close(), signal);
  return result;
}

/** Some servers ignore the flag for appending, so offsets are moved to where the file ended. */
async function fromItsEnd(file: OpenFile): Promise<OpenFile> {
  const { size = 0 } = await file.stat().catch(async (error: unknown) => {
    await file.close().catch(ignore);
    throw error;
  });
  const write = file.write.bind(file);
  return Object.assign(file, { write: (offset: number, pieces: readonly Buffer[]) => write(size + offset, pieces) });
}
