import fs, { type Stats } from 'node:fs';
import { promisify } from 'node:util';
import { takeBlock } from '../base/blocks.js';
import { KiB, totalLength } from '../base/bytes.js';
import { describeCause, errorCode } from '../base/errors.js';
import { slicePieces } from '../base/pieces.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import type { OpenFile } from './file-system.js';
import { quickCall } from './quick-calls.js';

const read = promisify(fs.read);
const writev = promisify(fs.writev);
const fstat = promisify(fs.fstat);
const fsync = promisify(fs.fsync);
const close = promisify(fs.close);
const byDescriptor = {
  truncate: promisify(fs.ftruncate),
  chown: promisify(fs.fchown),
  chmod: promisify(fs.fchmod),
  utimes: promisify(fs.futimes),
};

const SHORT_TRANSFER = 32 * KiB;

export class LocalFile implements OpenFile {
  private seekable = true;
  private closing?: Promise<void>;

  constructor(
    private readonly descriptor: number,
    private readonly path: string,
    /** Not a pipe or a device, on which a call may wait for ever. */
    private readonly regular: boolean,
  ) {}

  async read(offset: number, length: number): Promise<Buffer[]> {
    const buffer = takeBlock(length);
    let got = 0;
    while (got < length) {
      const { descriptor } = this;
      const reading = this.at(
        offset + got,
        length,
        (position) => fs.readSync(descriptor, buffer, got, length - got, position),
        async (position) => (await read(descriptor, buffer, got, length - got, position)).bytesRead,
      );
      const bytesRead = await attempt('read', this.path, reading);
      if (bytesRead === 0) break;
      got += bytesRead;
    }
    return got === 0 ? [] : [buffer.subarray(0, got)];
  }

  async write(offset: number, pieces: readonly Buffer[]): Promise<void> {
    for (let left = pieces, at = offset; left.length > 0; ) {
      const writing = this.at(
        at,
        totalLength(left),
        (position) => fs.writevSync(this.descriptor, left, position),
        async (position) => (await writev(this.descriptor, left, position ?? undefined)).bytesWritten,
      );
      const bytesWritten = await attempt('write', this.path, writing);
      left = slicePieces(left, bytesWritten);
      at += bytesWritten;
    }
  }

  async stat(): Promise<Attributes> {
    return toAttributes(await attempt('stat', this.path, fstat(this.descriptor)));
  }

  setAttributes(attributes: Attributes): Promise<void> {
    return attempt('set attributes of', this.path, applyAttributes(this.descriptor, byDescriptor, attributes));
  }

  sync(): Promise<void> {
    return attempt('sync', this.path, fsync(this.descriptor));
  }

  /** Only once: by a second time, the descriptor may be another file's. */
  close(): Promise<void> {
    const onThread = (): Promise<void> => close(this.descriptor);
    this.closing ??= attempt(
      'close',
      this.path,
      this.regular ? quickCall(() => fs.closeSync(this.descriptor), onThread) : onThread(),
    );
    return this.closing;
  }

  /** Reads or writes at an offset, or at the current position once the file has shown that it cannot seek. */
  private async at(
    offset: number,
    length: number,
    here: (position: number) => number,
    onThread: (position: number | null) => Promise<number>,
  ): Promise<number> {
    try {
      if (this.regular && length <= SHORT_TRANSFER && this.seekable)
        return await quickCall(
          () => here(offset),
          () => onThread(offset),
        );
      if (this.seekable) return await onThread(offset);
    } catch (error) {
      if (errorCode(error) !== 'ESPIPE') throw error;
      this.seekable = false;
    }
    return onThread(null);
  }
}

export function attempt<T>(operation: string, path: string, work: Promise<T>): Promise<T> {
  return work.catch((cause: unknown) => {
    throw localError(operation, path, cause);
  });
}

export function localError(operation: string, path: string, cause: unknown): FileError {
  return new FileError(operation, path, describeCause(cause), errorCode(cause), { cause });
}

export function toAttributes({ size, uid, gid, mode, atimeMs, mtimeMs, nlink }: Stats): Attributes {
  return { size, uid, gid, mode, atime: atimeMs / 1000, mtime: mtimeMs / 1000, links: nlink };
}

interface Setters<File> {
  truncate(file: File, size: number): Promise<void>;
  chown(file: File, uid: number, gid: number): Promise<void>;
  chmod(file: File, mode: number): Promise<void>;
  utimes(file: File, atime: string, mtime: string): Promise<void>;
}

/** In this order, because truncating changes the time, and a new owner clears the set-id bits. */
export async function applyAttributes<File>(file: File, set: Setters<File>, attributes: Attributes): Promise<void> {
  const { size, uid, gid, mode, atime, mtime } = attributes;
  if (size !== undefined) await set.truncate(file, size);
  if (uid !== undefined && gid !== undefined) await set.chown(file, uid, gid);
  if (mode !== undefined) await set.chmod(file, mode & 0o7777);
  if (mtime !== undefined) await set.utimes(file, ...nodeTimes(atime, mtime));
}

/** Node takes a negative number to mean now, but a negative string as it stands. */
export function nodeTimes(atime: number | undefined, mtime: number): [string, string] {
  return [String(atime ?? mtime), String(mtime)];
}
