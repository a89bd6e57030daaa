// A small file's system calls, all in one go. See quickCall().
import { closeSync, fchmodSync, fstatSync, futimesSync, openSync, readSync, writevSync } from 'node:fs';
import { nativePath } from '../base/bytes.js';
import type { Attributes } from '../sftp/attributes.js';
import type { ModeAndTimes, SmallFile } from './file-system.js';
import { localError, nodeTimes, toAttributes } from './local-file.js';

export function readSmallSync(path: string, length: number): SmallFile {
  return withDescriptor('read', path, 'r', undefined, (descriptor) => {
    const buffer = Buffer.allocUnsafe(length);
    const count = readSync(descriptor, buffer, 0, length, 0);
    return { data: count > 0 ? [buffer.subarray(0, count)] : [], attributes: toAttributes(fstatSync(descriptor)) };
  });
}

export function createSmallSync(path: string, mode: number, data: Buffer[], settings: ModeAndTimes = {}): Attributes {
  return withDescriptor('write', path, 'wx', mode, (descriptor) => {
    if (data.length > 0) writevSync(descriptor, data, 0);
    if (settings.mode !== undefined) fchmodSync(descriptor, settings.mode);
    if (settings.mtime !== undefined) futimesSync(descriptor, ...nodeTimes(settings.atime, settings.mtime));
    return toAttributes(fstatSync(descriptor));
  });
}

function withDescriptor<T>(
  operation: string,
  path: string,
  flags: string,
  mode: number | undefined,
  work: (descriptor: number) => T,
): T {
  try {
    const descriptor = openSync(nativePath(path), flags, mode);
    try {
      return work(descriptor);
    } finally {
      closeSync(descriptor);
    }
  } catch (cause) {
    throw localError(operation, path, cause);
  }
}
