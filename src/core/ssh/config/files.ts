import { closeSync, fstatSync, openSync, readdirSync, readSync, type Stats } from 'node:fs';
import { KiB, MiB, nativePath } from '../../base/bytes.js';
import { errorCode } from '../../base/errors.js';
import { decodeTextFile } from '../../base/text.js';
import { formatBytes } from '../../base/units.js';
import { matchesPattern } from './patterns.js';

export interface TextFile {
  text: string;
  stats: Stats;
}

/** Reads a file or a pipe that a person wrote, up to a limit. Throws system errors as they are. */
export function readTextFile(path: string, mostBytes = 16 * MiB): TextFile {
  const descriptor = openSync(nativePath(path), 'r');
  try {
    const stats = fstatSync(descriptor);
    const pieces: Buffer[] = [];
    for (let total = 0; total <= mostBytes; ) {
      const piece = Buffer.allocUnsafe(64 * KiB);
      const size = readSync(descriptor, piece);
      if (size === 0) return { text: decodeTextFile(Buffer.concat(pieces)), stats };
      pieces.push(piece.subarray(0, size));
      total += size;
    }
    throw new Error(`larger than ${formatBytes(mostBytes)}`);
  } finally {
    closeSync(descriptor);
  }
}

export function isMissing(error: unknown): boolean {
  return errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR';
}

/** The paths that an absolute glob(7) pattern may name, in order. They need not exist. */
export async function expandGlob(pattern: string): Promise<string[]> {
  let paths = [''];
  for (const part of pattern.split('/').slice(1)) {
    const matches = /[*?[]/.test(part) ? await nameMatcher(part) : undefined;
    paths = paths.flatMap((folder) =>
      (matches ? namesIn(`${folder}/`).filter(matches) : [part]).map((name) => `${folder}/${name}`),
    );
  }
  return paths.sort();
}

/** The stock system config has a pattern, so the usual kind does without loading a library. */
async function nameMatcher(part: string): Promise<(name: string) => boolean> {
  if (!/[[\\]/.test(part)) {
    return (name) => matchesPattern(name, part) && (part.startsWith('.') || !name.startsWith('.'));
  }
  const { default: picomatch } = await import('picomatch');
  const matches = picomatch(part, { nobrace: true, noextglob: true, nonegate: true, posix: true });
  return (name) => matches(name);
}

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}
