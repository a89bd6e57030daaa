import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { must } from '../../../support/process.js';
import { scratchFolder } from '../../../support/scratch.js';

/** A parser's view of `bytes`, which fails loudly on a read that is out of range. */
export function sourceOf(bytes) {
  return {
    size: bytes.length,
    async read(offset, length) {
      if (!(offset >= 0 && length > 0 && offset + length <= bytes.length)) throw new Error('read out of range');
      return Buffer.from(bytes.subarray(offset, offset + length));
    },
  };
}

export const MBR_LAYOUT = `label: dos
start=8, size=100
start=128, size=1500, type=5
start=1700, size=300
start=136, size=200
start=400, size=64
start=600, size=1000`;

export const GPT_LAYOUT = `label: gpt
first-lba: 34
start=40, size=100
disk7: start=200, size=1200`;

/** Has sfdisk write a table on `content`. */
export async function partitioned(layout, content = Buffer.alloc(0)) {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'disk'), content);
  truncateSync(join(cwd, 'disk'), 1 << 20);
  await must('/sbin/sfdisk', ['-q', '--no-tell-kernel', '--no-reread', 'disk'], { cwd, input: layout });
  return readFileSync(join(cwd, 'disk'));
}

/** Writes an entry of the partition table in a boot record. */
export function enter(disk, sector, slot, type, start, sectors) {
  const at = sector * 512 + 446 + slot * 16;
  disk[at + 4] = type;
  disk.writeUInt32LE(start, at + 8);
  disk.writeUInt32LE(sectors, at + 12);
  disk.writeUInt16LE(0xaa55, sector * 512 + 510);
}
