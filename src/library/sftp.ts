import type { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { GiB } from '../core/base/bytes.js';
import { UsageError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import type { SftpConnection } from '../core/files/carrier.js';
import type { OpenFile, OpenOptions } from '../core/files/file-system.js';
import { RemoteFileSystem } from '../core/files/remote.js';
import { type Attributes, type DiskSpace, type FileKind, kindOf } from '../core/sftp/attributes.js';
import type { Connection, Session } from '../core/ssh/connection.js';
import { connectionClosed } from '../core/ssh/failures.js';
import type { Host } from '../core/ssh/host.js';
import { checkCount, collect, opening } from './calls.js';
import { readAhead, readStream, WriteBehind } from './sftp-streams.js';

const LARGEST_READ = GiB;

/** A server may leave out any of the numbers. */
export interface FileInfo {
  kind: FileKind;
  size?: number;
  /** With the bits for the type of file, as in stat(2). */
  mode?: number;
  uid?: number;
  gid?: number;
  /** In seconds, as is `mtime`. */
  atime?: number;
  mtime?: number;
}

/** SFTP sets `uid` and `gid` only together, and `atime` and `mtime` too. */
export type FileChanges = Omit<FileInfo, 'kind'>;

/** As in node:fs. */
export type OpenFlags = 'r' | 'r+' | 'w' | 'w+' | 'wx' | 'wx+';

export interface OpenFileOptions {
  /** By default 'r', or 'w' in a call that writes. */
  flags?: OpenFlags;
  /** For a file that is created, before the server's umask. By default 0o666. */
  mode?: number;
  signal?: AbortSignal;
}

/** Any number of reads and writes may be under way at once, in no set order. A large one is pipelined. */
export interface SftpFile {
  /** Fewer bytes than asked for means the end of the file. At most 1 GiB. */
  read(offset: number, length: number, options?: { signal?: AbortSignal }): Promise<Buffer>;
  /** `data` must stay as it is until this resolves. After an abort it may still be written. */
  write(offset: number, data: string | Uint8Array, options?: { signal?: AbortSignal }): Promise<void>;
  stat(): Promise<FileInfo>;
  setAttributes(changes: FileChanges): Promise<void>;
  /** Puts every finished write on the server's disk. */
  sync(): Promise<void>;
  close(): Promise<void>;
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
  writeFile(path: string, data: string | Uint8Array, options?: OpenFileOptions): Promise<void>;
  createReadStream(path: string, options?: { offset?: number; length?: number; signal?: AbortSignal }): Readable;
  /** 'finish' means that the server has confirmed every byte, and the close. */
  createWriteStream(path: string, options?: OpenFileOptions & { offset?: number }): Writable;
  /** Ends SFTP at once. The connection goes on. */
  close(): void;
}

const FLAGS: Record<OpenFlags, OpenOptions> = {
  r: { access: 'read' },
  'r+': { access: 'read-write' },
  w: { access: 'write', create: 'if-missing', truncate: true },
  'w+': { access: 'read-write', create: 'if-missing', truncate: true },
  wx: { access: 'write', create: 'new' },
  'wx+': { access: 'read-write', create: 'new' },
};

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
  const open = async (path: string, { flags = 'r', mode = 0o666, signal }: OpenFileOptions = {}): Promise<OpenFile> => {
    if (!Object.hasOwn(FLAGS, flags))
      throw new UsageError(`flags takes one of ${Object.keys(FLAGS).join(', ')}, not ${quoted(String(flags))}`);
    return opening(
      () => files.open(path, { ...FLAGS[flags], mode, spread: true }),
      (late) => late.close(),
      signal,
    );
  };
  const using = async <T>(path: string, use: (file: OpenFile) => Promise<T>, options?: OpenFileOptions): Promise<T> => {
    const file = await open(path, options);
    const result = await abortable(use(file), options?.signal).catch((error: unknown) => {
      file.close().catch(ignore);
      throw error;
    });
    await abortable(file.close(), options?.signal);
    return result;
  };
  return {
    stat: (path) => files.stat(path).then(toInfo),
    lstat: (path) => files.lstat(path).then(toInfo),
    setAttributes: async (path, changes) => files.setAttributes(path, checked(changes)),
    async *list(path, { signal } = {}) {
      const batches = files.list(path)[Symbol.asyncIterator]();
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
    mkdir: (path, { mode = 0o777 } = {}) => files.mkdir(path, mode),
    rmdir: (path) => files.rmdir(path),
    remove: (path) => files.remove(path),
    rename: (from, to) => files.rename(from, to),
    realpath: (path) => files.realpath(path),
    readlink: (path) => files.readlink(path),
    symlink: (target, path) => files.symlink(target, path),
    space: (path) => files.space(path),
    open: (path, options) => open(path, options).then(presentFile),
    withFile: (path, use, options) => using(path, async (file) => use(presentFile(file)), options),
    async readFile(path, { maxBytes = LARGEST_READ, signal } = {}) {
      checkCount('maxBytes', maxBytes);
      const operation = `read ${quoted(files.label(path))}`;
      return using(path, (file) => collect(readAhead(file, files, { signal }), maxBytes, operation), { signal });
    },
    async writeFile(path, data, options = {}) {
      const bytes = toBuffer(data);
      return using(path, (file) => file.write(0, [bytes]), { ...options, flags: options.flags ?? 'w' });
    },
    createReadStream(path, { offset = 0, length, signal } = {}) {
      checkCount('offset', offset);
      checkCount('length', length ?? 0);
      const end = offset + (length ?? Infinity);
      return readStream(() => open(path, { signal }), files, { start: offset, end, signal });
    },
    createWriteStream(path, { offset = 0, flags = 'w', mode, signal } = {}) {
      checkCount('offset', offset);
      return new WriteBehind(open(path, { flags, mode, signal }), files, offset, signal);
    },
    close: () => files.close(),
  };
}

function presentFile(file: OpenFile): SftpFile {
  return {
    async read(offset, length, { signal } = {}) {
      checkCount('offset', offset);
      checkCount('length', length, LARGEST_READ);
      return Buffer.concat(await opening(() => file.read(offset, length), ignore, signal));
    },
    async write(offset, data, { signal } = {}) {
      checkCount('offset', offset);
      await opening(() => file.write(offset, [toBuffer(data)]), ignore, signal);
    },
    stat: () => file.stat().then(toInfo),
    setAttributes: async (changes) => file.setAttributes(checked(changes)),
    sync: () => file.sync(),
    close: () => file.close(),
  };
}

function toInfo(attributes: Attributes): FileInfo {
  const { size, mode, uid, gid, atime, mtime } = attributes;
  return { kind: kindOf(attributes), size, mode, uid, gid, atime, mtime };
}

/** Half of a pair cannot be sent (draft-02, section 5). */
function checked(changes: FileChanges): Attributes {
  for (const [a, b] of [
    ['uid', 'gid'],
    ['atime', 'mtime'],
  ] as const) {
    if ((changes[a] === undefined) !== (changes[b] === undefined))
      throw new UsageError(`SFTP sets ${a} and ${b} only together`);
  }
  return changes;
}

function toBuffer(data: string | Uint8Array): Buffer {
  return typeof data === 'string' ? Buffer.from(data) : Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}
