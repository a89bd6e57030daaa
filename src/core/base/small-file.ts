import { closeSync, fstatSync, openSync, readSync, type Stats } from 'node:fs';
import { KiB, MiB, nativePath } from './bytes.js';
import { formatBytes } from './units.js';

/** Reads a file or a pipe that somebody named, perhaps a disk image by mistake. Throws system errors as they are. */
export function readSmallFile(path: string, mostBytes = 16 * MiB): { bytes: Buffer; stats: Stats } {
  const descriptor = openSync(nativePath(path), 'r');
  try {
    const stats = fstatSync(descriptor);
    const piece = Buffer.allocUnsafe(64 * KiB);
    const pieces: Buffer[] = [];
    for (let total = 0; total <= mostBytes; ) {
      const size = readSync(descriptor, piece);
      if (size === 0) return { bytes: Buffer.concat(pieces), stats };
      pieces.push(Buffer.from(piece.subarray(0, size)));
      total += size;
    }
    throw new Error(`larger than ${formatBytes(mostBytes)}`);
  } finally {
    closeSync(descriptor);
  }
}
