import { readFileSync } from 'node:fs';
import { fromBytes } from '../../core/base/bytes.js';

/** process.argv replaces bytes that are not UTF-8; Linux still has them. */
export function rawArguments(): string[] {
  const argv = process.argv.slice(2);
  if (!argv.some((argument) => argument.includes('\ufffd'))) return argv;
  try {
    return fromBytes(readFileSync('/proc/self/cmdline'))
      .split('\0')
      .slice(-argv.length - 1, -1);
  } catch {
    return argv;
  }
}
