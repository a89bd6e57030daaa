import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { MiB, nativePath } from './bytes.js';

/** A local file's SHA-256, in hex. */
export async function fileDigest(path: string, signal?: AbortSignal): Promise<string> {
  const hash = createHash('sha256');
  for await (const piece of createReadStream(nativePath(path), { highWaterMark: MiB })) {
    signal?.throwIfAborted();
    hash.update(piece);
  }
  return hash.digest('hex');
}
