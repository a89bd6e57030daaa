import { ignore } from '../core/base/async.js';
import { GiB } from '../core/base/bytes.js';
import { UsageError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import type { OpenFile, OpenOptions } from '../core/files/file-system.js';
import { type Attributes, type FileKind, kindOf } from '../core/sftp/attributes.js';
import { opening } from './calls.js';
import * as is from './checks.js';

/** @internal */
export const LARGEST_READ = GiB;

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

/** @internal */
export function presentFile(file: OpenFile, label: string, access: OpenOptions['access']): SftpFile {
  let closing: Promise<void> | undefined;
  /** OpenSSH's answer to either mistake is "no such file". */
  const opened = (use?: 'read' | 'write'): OpenFile => {
    if (closing) throw new UsageError(`use ${quoted(label)}: it is closed`);
    if (use && !access.includes(use)) throw new UsageError(`${use} ${quoted(label)}: its flags do not allow that`);
    return file;
  };
  return {
    async read(offset, length, options) {
      is.count('offset', offset);
      is.whole(0, LARGEST_READ)('length', length);
      const signal = is.onlySignal('options', options)?.signal;
      return Buffer.concat(await opening(() => opened('read').read(offset, length), ignore, signal));
    },
    async write(offset, data, options) {
      is.count('offset', offset);
      const signal = is.onlySignal('options', options)?.signal;
      await opening(() => opened('write').write(offset, [toBuffer(data)]), ignore, signal);
    },
    stat: async () => toInfo(await opened().stat()),
    setAttributes: async (changes) => opened().setAttributes(checkChanges(changes)),
    sync: async () => opened().sync(),
    close() {
      closing ??= file.close();
      return closing;
    },
  };
}

/** @internal */
export function toInfo(attributes: Attributes): FileInfo {
  const { size, mode, uid, gid, atime, mtime } = attributes;
  return { kind: kindOf(attributes), size, mode, uid, gid, atime, mtime };
}

const isChanges = is.options<FileInfo>({
  // So that what `stat` gave may be passed.
  kind: is.text,
  size: is.count,
  mode: is.uint32,
  uid: is.uint32,
  gid: is.uint32,
  atime: is.seconds,
  mtime: is.seconds,
});

/** @internal Half of a pair cannot be sent (draft-02, section 5). */
export function checkChanges(changes: FileChanges): Attributes {
  isChanges('changes', is.object('changes', changes));
  for (const [a, b] of [
    ['uid', 'gid'],
    ['atime', 'mtime'],
  ] as const) {
    if ((changes[a] === undefined) !== (changes[b] === undefined))
      throw new UsageError(`SFTP sets ${a} and ${b} only together`);
  }
  return changes;
}

/** @internal */
export function toBuffer(data: string | Uint8Array): Buffer {
  is.data('data', data);
  return typeof data === 'string' ? Buffer.from(data) : Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}
