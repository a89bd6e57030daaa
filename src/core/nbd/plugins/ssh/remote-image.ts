import { constants } from 'node:fs';
import { ignore } from '../../../base/async.js';
import { totalLength } from '../../../base/bytes.js';
import { errorCode } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import type { FileSystem, OpenFile } from '../../../files/file-system.js';
import { DiskError } from '../../device.js';
import { probeSize } from '../../probe-size.js';

export interface ImageOptions {
  readonly: boolean;
  /** Make the file anew when it is first opened. */
  create?: { size: number; mode: number };
}

export interface OpenImage {
  file: OpenFile;
  size: number;
  mtime?: number;
  writable: boolean;
}

/** Opens a remote file or block device. One that may not be written is opened for reading. */
export async function openImage(files: FileSystem, path: string, options: ImageOptions): Promise<OpenImage> {
  const { readonly, create } = options;
  const creation = create && ({ create: 'if-missing', truncate: true, mode: create.mode } as const);
  const unlessForbidden = (error: unknown): undefined => {
    // OpenSSH reports a read-only file system as a general failure.
    if (create || !['EACCES', 'EROFS', 'EIO'].includes(errorCode(error) ?? '')) throw error;
    return undefined;
  };
  const writable = readonly
    ? undefined
    : await files.open(path, { access: 'read-write', spread: true, ...creation }).catch(unlessForbidden);
  const file = writable ?? (await files.open(path, { access: 'read', spread: true }));
  try {
    if (create) await file.setAttributes(create);
    const { size, mtime, mode = 0 } = await file.stat();
    const type = mode & constants.S_IFMT || constants.S_IFREG;
    if (type !== constants.S_IFREG && type !== constants.S_IFBLK) {
      throw new DiskError('EINVAL', `open ${quoted(files.label(path))}: it is not a regular file or a block device`);
    }
    const known = type === constants.S_IFREG ? size : undefined;
    return { file, mtime, writable: Boolean(writable), size: known ?? (await probeSize((at) => hasByteAt(file, at))) };
  } catch (error) {
    await file.close().catch(ignore);
    throw error;
  }
}

async function hasByteAt(file: OpenFile, offset: number): Promise<boolean> {
  try {
    return totalLength(await file.read(offset, 1)) > 0;
  } catch (error) {
    // sftp-server cannot seek past the end of a device.
    if (errorCode(error) === 'EINVAL') return false;
    throw error;
  }
}
