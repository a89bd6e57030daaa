import { mkdirSync, readFileSync, statSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../../../src/core/base/bytes.js';
import { toLayer } from '../../../../src/core/nbd/layer.js';
import { openFileDisk } from '../../../../src/core/nbd/plugins/file/file-disk.js';
import { probeSize } from '../../../../src/core/nbd/probe-size.js';
import { must } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice, runModel } from '../support/conformance.js';
import { loopDevice } from '../support/loop-device.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';
import { sampleContent } from '../support/test-disk.js';

const fileWith = (content, parent = undefined) => join(writeFiles(scratchFolder(parent), { disk: content }), 'disk');
const content = sampleContent(700_416);

describeBlockDevice('file', () => ({ words: ['file', fileWith(content)], content }));
describeBlockDevice('file in memory', () => ({
  words: ['file', fileWith(content, '/dev/shm'), 'cache=none', 'fadvise=random'],
  content,
}));
describeBlockDevice('a block device', async () => ({ words: ['file', await loopDevice(fileWith(content))], content }), {
  operations: 150,
});

test('without native calls a file and a device still hold the right bytes, and holes are not offered', async () => {
  for (const path of [fileWith(content), await loopDevice(fileWith(content))]) {
    const disk = toLayer('file', await openFileDisk(path, { readonly: false }));
    expect({ size: disk.size, trim: disk.trim }).toEqual({ size: content.length, trim: undefined });
    await runModel([disk], Buffer.from(content), { operations: 60 });
    await disk.close();
  }
});

test.each([0, 512, 2 ** 40 + 512, 2 ** 53 - 512])('probing finds a size of %d', async (size) => {
  expect(await probeSize(async (offset) => offset < size)).toBe(size);
});

test('trim and zero make holes, which are reported, and a zero that may not trim keeps its space', async () => {
  const path = fileWith(Buffer.alloc(4 * MiB, 1));
  const disk = await openDisk(['file', path]);
  await disk.trim(MiB, MiB);
  await disk.zero(3 * MiB, MiB, { mayTrim: true, fast: true });
  expect((await disk.extents(0, 4 * MiB)).map(({ length, hole }) => [length / MiB, hole])).toEqual([
    [1, false],
    [1, true],
    [1, false],
    [1, true],
  ]);
  await disk.zero(0, MiB);
  expect(Math.round((statSync(path).blocks * 512) / MiB)).toBe(2);
  expect(readFileSync(path).indexOf(1)).toBe(2 * MiB);
});

test('a file that has shrunk gives an error, and is not said to be zeros', async () => {
  const path = fileWith(content);
  const disk = await openDisk(['file', path]);
  truncateSync(path, 8192);
  await expect(readDisk(disk, 8000, 500)).rejects.toMatchObject({ code: 'EIO' });
  expect(await disk.extents(16_384, 4096)).toEqual([{ length: 4096, hole: false, zero: false }]);
});

test('a read-only device is served read-only', async () => {
  expect((await openDisk(['file', await loopDevice(fileWith(content), '--read-only')])).write).toBeUndefined();
});

test('dir= lists and serves its files, and no name leads outside it', async () => {
  const top = writeFiles(scratchFolder(), { 'disks/a': 'aa', 'disks/sub/b': 'b', 'disks-private': 'secret' });
  const folder = join(top, 'disks');
  writeFileSync(Buffer.from(`${folder}/caf\xe9`, 'latin1'), 'latin');
  symlinkSync('a', join(folder, 'near'));
  symlinkSync('../disks-private', join(folder, 'far'));
  await must('mkfifo', [join(folder, 'fifo')]);
  const served = await startStack(['file', `dir=${folder}`]);
  expect((await served.listExports()).map(({ name }) => name)).toEqual(['a', 'caf\udce9', 'near']);
  for (const [exportName, text] of [
    ['near', 'aa'],
    ['caf\udce9', 'latin'],
  ]) {
    expect(String(await readDisk(await served.open({ exportName })))).toBe(text);
  }
  for (const exportName of [
    '',
    '.',
    '..',
    '../disks-private',
    join(top, 'disks-private'),
    'sub/b',
    'sub',
    'far',
    'fifo',
  ]) {
    await expect(served.open({ exportName }), exportName).rejects.toMatchObject({
      code: expect.stringMatching(/EINVAL|EPERM/),
    });
  }
});

test('what cannot be served is named at the start', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'sub'));
  await must('mkfifo', [join(folder, 'fifo')]);
  await expect(startStack(['file'])).rejects.toThrow('file needs either file=FILE or dir=FOLDER');
  await expect(startStack(['file', join(folder, 'no')])).rejects.toThrow(/open ".*no": no such file or directory/);
  await expect(startStack(['file', join(folder, 'fifo')])).rejects.toThrow('not a regular file or a block device');
  await expect(startStack(['file', `dir=${folder}/fifo`])).rejects.toThrow('not a directory');
  await expect(startStack(['file', join(folder, 'sub')])).rejects.toMatchObject({
    hint: expect.stringContaining('dir='),
  });
});
