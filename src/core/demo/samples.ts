import { randomFill } from 'node:crypto';
import { mkdir, open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { MiB } from '../base/bytes.js';

/** Each file's share of the total: a few large ones, and a crowd of small ones. */
const SHARES: [name: string, share: number][] = [
  ['database.dump', 0.42],
  ['disk-image.qcow2', 0.3],
  ['video/keynote.mkv', 0.17],
  ['video/trailer.mkv', 0.1],
  ...Array.from({ length: 200 }, (_, i): [string, number] => [`logs/day-${1 + i}.log`, 0.01 / 200]),
];

/** Fills `folder` with files of random bytes, about `totalBytes` in all. */
export async function writeSamples(folder: string, totalBytes: number, signal: AbortSignal): Promise<void> {
  const block = Buffer.allocUnsafe(4 * MiB);
  for (const [name, share] of SHARES) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    const file = await open(join(folder, name), 'wx');
    try {
      for (let left = Math.round(totalBytes * share); left > 0; left -= block.length) {
        signal.throwIfAborted();
        await file.writeFile((await promisify(randomFill)(block.subarray(0, left))) as Buffer);
      }
    } finally {
      await file.close();
    }
  }
}
