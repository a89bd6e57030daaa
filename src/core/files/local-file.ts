import fs, { type Stats } from 'node:fs';
import { promisify } from 'node:util';
import { takeBlock } from '../base/blocks.js';
import { describeCause, errorCode } from '../base/errors.js';
import { slicePieces } from '../base/pieces.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import type { OpenFile } from './file-system.js';

// Plain descriptors and callbacks cost a third of what FileHandles do, which shows with many small files.
export const openDescriptor = promisify(fs.open);
export const statPath = { follow: promisify(fs.stat), itself: promisify(fs.lstat) };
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

export class LocalFile implements OpenFile {
  private seekable = true;
  private closing?: Promise<void>;

  constructor(
    private readonly descriptor: number,
    private readonly path: string,
  ) {}

  async read(offset: number, length: number): Promise<Buffer[]> {
    const buffer = takeBlock(length);
    let got = 0;
    while (got < length) {
      const reading = this.at(offset + got, (position) => read(this.descriptor, buffer, got, length - got, position));
      const { bytesRead } = await attempt('read', this.path, reading);
      if (bytesRead === 0) break;
      got += bytesRead;
    }
    return got === 0 ? [] : [buffer.subarray(0, got)];
  }

  async write(offset: number, pieces: readonly Buffer[]): Promise<void> {
    for (let left = pieces, at = offset; left.length > 0; ) {
      const writing = this.at(at, (position) => writev(this.descriptor, left, position ?? undefined));
      const { bytesWritten } = await attempt('write', this.path, writing);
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
    this.closing ??= attempt('close', this.path, close(this.descriptor));
    return this.closing;
  }

  /** Runs `call` at an offset, or at the current position once the file has shown that it cannot seek. */
  private async at<T>(offset: number, call: (position: number | null) => Promise<T>): Promise<T> {
    try {
      if (this.seekable) return await call(offset);
    } catch (error) {
      if (errorCode(error) !== 'ESPIPE') throw error;
      this.seekable = false;
    }
    return call(null);
  }
}

export function attempt<T>(operation: string, path: string, work: Promise<T>): Promise<T> {
  return work.catch((cause: unknown) => {
    throw new FileError(operation, path, describeCause(cause), errorCode(cause), { cause });
  });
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
  // Node takes a negative number to mean now, but a negative string as it stands.
  if (mtime !== undefined) await set.utimes(file, String(atime ?? mtime), String(mtime));
}
