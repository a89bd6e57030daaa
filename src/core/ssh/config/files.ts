import { readdirSync, type Stats } from 'node:fs';
import { errorCode } from '../../base/errors.js';
import { readSmallFile } from '../../base/small-file.js';
import { decodeTextFile } from '../../base/text.js';
import { matchesPattern } from './patterns.js';

export interface TextFile {
  text: string;
  stats: Stats;
}

/** Reads a file or a pipe that a person wrote, up to a limit. Throws system errors as they are. */
export function readTextFile(path: string, mostBytes?: number): TextFile {
  const { bytes, stats } = readSmallFile(path, mostBytes);
  return { text: decodeTextFile(bytes), stats };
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
