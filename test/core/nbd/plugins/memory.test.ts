import { expect, test } from 'vitest';
import { describeBlockDevice } from '../support/conformance.js';
import { openDisk, readDisk } from '../support/stack.js';

const content = Buffer.alloc(1_000_001);
describeBlockDevice('memory', () => ({ words: ['memory', '1000001'], content }), { operations: 2000 });
describeBlockDevice('null', () => ({ words: ['null', 'size=1000001'], content }), { forgetful: true });

test('a huge memory disk holds only what is written, and trim gives it back', async () => {
  const disk = await openDisk(['memory', '4P']);
  const at = 2 ** 51 + 32_768;
  await disk.write(Buffer.from('far out'), at);
  expect(String(await readDisk(disk, at, 7))).toBe('far out');
  expect(await disk.extents(2 ** 51, 2 ** 31)).toEqual([
    { length: 32_768, hole: true, zero: true },
    { length: 32_768, hole: false, zero: false },
    { length: 2 ** 31 - 65_536, hole: true, zero: true },
  ]);
  await disk.trim(at, 7);
  expect(await disk.extents(2 ** 51, 2 ** 31)).toEqual([{ length: 2 ** 31, hole: true, zero: true }]);
});
