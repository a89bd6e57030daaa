import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fromBytes, nativePath } from '../base/bytes.js';
import { TshError } from '../base/errors.js';
import { fileDigest } from '../base/file-digest.js';
import { quoted } from '../base/text.js';

/** Holds each file at or under `copy` against its original by SHA-256, and returns how many there are. */
export async function compareChecksums(original: string, copy: string, signal: AbortSignal): Promise<number> {
  if (!(await stat(nativePath(copy))).isDirectory()) {
    const [sent, received] = await Promise.all([fileDigest(original, signal), fileDigest(copy, signal)]);
    if (sent !== received) throw new TshError(`verify ${quoted(original)}: the copy has a different checksum`);
    return 1;
  }
  let count = 0;
  for (const name of (await readdir(nativePath(copy), 'buffer')).map(fromBytes)) {
    count += await compareChecksums(join(original, name), join(copy, name), signal);
  }
  return count;
}
