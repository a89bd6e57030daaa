import { appendFileSync, mkdirSync, statSync, symlinkSync, truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../../../src/core/base/bytes.js';
import { must } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice } from '../support/conformance.js';
import { openDisk, readDisk } from '../support/stack.js';

const NAMES = ['README', 'a.txt', '.hidden', 'two.dots.tar.gz', 'Thirteen char', 'naïve 日本語.txt', 'x'.repeat(255)];
const folder = writeFiles(scratchFolder(), {
  ...Object.fromEntries(NAMES.map((name, i) => [name, i * 512])),
  ...Object.fromEntries(Array.from({ length: 120 }, (_, i) => [`many/Long file name ${i}.jpeg`, i])),
  'many/LONGFI~1.JPE': 'spelled like a short name',
  'a/b/c/deep': 1_000_001,
});
mkdirSync(join(folder, 'nothing here'));
const modified = new Date(2021, 2, 4, 5, 6, 8);
utimesSync(join(folder, 'a.txt'), modified, modified);

/** The partition as a sparse file. */
async function volumeOf(...words) {
  const disk = await openDisk(['--filter=partition', 'floppy', ...words, 'partition=1']);
  const path = join(scratchFolder(), 'volume');
  const file = await open(path, 'w');
  for (let at = 0; at < disk.size; ) {
    for (const { length, zero } of await disk.extents(at, disk.size - at)) {
      if (!zero) await file.write(await readDisk(disk, at, length), 0, length, at);
      at += length;
    }
  }
  await file.truncate(disk.size);
  await file.close();
  return path;
}

describeBlockDevice(
  'floppy',
  async () => {
    const words = ['floppy', folder, 'size=3M'];
    return { words, content: await readDisk(await openDisk(words)) };
  },
  { writable: false, operations: 100 },
);

test.each([[], ['size=20G'], ['size=33M'], ['size=5M'], ['size=2400K']])(
  'fsck.vfat finds no fault, and mtools reads back every file %s',
  async (...size) => {
    const volume = await volumeOf(folder, 'label=MY DISK', ...size);
    const report = await must('/sbin/fsck.vfat', ['-n', volume]);
    expect(report.trim().split('\n').slice(1)).toEqual([expect.stringMatching(/: 135 files, \d+\/\d+ clusters$/)]);
    const copy = scratchFolder();
    await must('mcopy', ['-s', '-m', '-i', volume, '::*', copy]);
    await must('diff', ['-r', folder, copy]);
    expect(statSync(join(copy, 'a.txt')).mtime).toEqual(modified);
    expect(await must('mlabel', ['-s', '-i', volume])).toContain('Volume label is MY DISK');
  },
);

test('size= is the disk’s size, and the space it adds can be written to', async () => {
  expect((await openDisk(['floppy', folder, 'size=100M'])).size).toBe(100 * MiB);
  const volume = await volumeOf(scratchFolder(), 'size=100M');
  await must('mcopy', ['-s', '-i', volume, join(folder, 'a'), '::copy']);
  await must('/sbin/fsck.vfat', ['-n', volume]);
});

test('links are left out, and a file that has changed is an error', async () => {
  const changing = writeFiles(scratchFolder(), { file: 'before' });
  symlinkSync('file', join(changing, 'link'));
  expect(await must('mdir', ['-b', '-i', await volumeOf(changing)])).toBe('::/file\n');
  const disk = await openDisk(['floppy', changing, 'size=2M']);
  appendFileSync(join(changing, 'file'), ', and after');
  await expect(readDisk(disk)).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining('has changed') });
});

test('what FAT cannot hold is refused at the start', async () => {
  const refusal = (...words) => expect(openDisk(['floppy', ...words])).rejects;
  const [large, latin1] = [writeFiles(scratchFolder(), { large: '' }), scratchFolder()];
  truncateSync(join(large, 'large'), 2 ** 32);
  writeFileSync(Buffer.from(`${latin1}/caf\xe9`, 'latin1'), '');
  await refusal(large).toThrow('4 GiB or larger');
  await refusal(latin1).toThrow('caf\\351" on a FAT disk: its name is not UTF-8');
  await refusal(folder, 'size=2M').toThrow('too small');
  await refusal(folder, 'size=3T').toThrow('larger than 2 TiB');
  await refusal(folder, 'label=TWELVE CHARS').toThrow('up to 11 ASCII characters');
  await refusal(join(folder, 'README')).toThrow('not a directory');
  await refusal('/no/such').toThrow('no such file');
});
