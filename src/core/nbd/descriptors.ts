import { fstatSync, lstatSync, readdirSync, readlinkSync } from 'node:fs';

const OPEN_FILES = '/proc/self/fd';
const WRITABLE = 0o200;

/**
 * Whether a descriptor that a command line names came from the parent. If it did not, the number is probably one of
 * Node's own, and reading it would hang the process. Those are pipes with both ends here, or have no file at all.
 */
export function isInherited(fd: number): boolean {
  const target = (other: number | string): string | undefined => {
    try {
      return readlinkSync(`${OPEN_FILES}/${other}`);
    } catch {
      return undefined;
    }
  };
  try {
    fstatSync(fd);
  } catch {
    return false;
  }
  const own = target(fd);
  if (!own?.startsWith('pipe:')) return !own?.startsWith('anon_inode:');
  const ends = readdirSync(OPEN_FILES).filter((other) => target(other) === own);
  return new Set(ends.map((end) => lstatSync(`${OPEN_FILES}/${end}`).mode & WRITABLE)).size === 1;
}
