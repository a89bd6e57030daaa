import { describe, expect, test } from 'vitest';
import { seeded } from '../../../support/property.js';
import { readDisk, startStack } from './stack.js';

const WORKERS = 8;

/**
 * The suite that every plugin and filter passes. `setUp` runs for each test and gives `{ words, content }`: a fresh
 * stack's words (see startStack) and the bytes that it must serve, best a few hundred KiB with some zeros.
 * `forgetful` is for a disk that drops writes; `operations` is the length of the model test.
 */
export function describeBlockDevice(name, setUp, { writable = true, forgetful = false, operations = 400 } = {}) {
  const start = async (...flags) => {
    const { words, content, options } = await setUp();
    const served = await startStack([...flags, ...words], options);
    return { served, disk: await served.open(), model: Buffer.from(content) };
  };

  describe(`${name} as a block device`, () => {
    test('has the right size and bytes, at any alignment, and refuses what lies outside', async () => {
      const { served, disk, model } = await start();
      const { size } = disk;
      expect(size).toBe(model.length);
      expect(Boolean(disk.write)).toBe(writable);
      const ranges = [0, 1, 511, 4095, size >> 1, size - 1].filter((at) => at >= 0 && at < size);
      for (const at of ranges) await expectContent(disk, model, at, Math.min(size - at, 4099));
      await expectContent(disk, model, 0, size);
      await expectTrueExtents(disk, model, 0, size);
      await expect(readDisk(disk, size - 1, 2)).rejects.toMatchObject({ code: 'EINVAL' });
      if (writable) await expect(disk.write(Buffer.alloc(2), size - 1)).rejects.toMatchObject({ code: 'ENOSPC' });
      await disk.close();
      await expectContent(await served.open(), model, 0, size);
      await served.stop();
    });

    test('agrees with a plain buffer under random concurrent requests', async () => {
      const { served, disk, model } = await start();
      const disks = disk.multiConn ? [disk, await served.open()] : [disk];
      await runModel(disks, model, { operations, forgetful });
      await served.stop();
    });
  });
}

/** Random requests, several at a time, on ranges that only reads may share; then all of every disk is compared. */
export async function runModel(disks, model, { operations = 400, forgetful = false } = {}) {
  const { seed, numRuns } = seeded(operations);
  const below = randomNumbers(seed);
  const busy = new Set();
  let left = numRuns;
  let previousEnd = 0;

  const step = async (disk, kind, offset, length) => {
    const fua = Boolean(disk.fua) && below(8) === 0;
    const target = forgetful ? Buffer.alloc(length) : model.subarray(offset, offset + length);
    if (kind === 'read') await expectContent(disk, model, offset, length);
    if (kind === 'extents') await expectTrueExtents(disk, model, offset, length);
    if (kind === 'cache') await disk.cache(offset, length);
    if (kind === 'flush') await disk.flush();
    if (kind === 'write') {
      const data = Buffer.alloc(length, Buffer.from(Array.from({ length: 61 }, () => below(256))));
      data.copy(target);
      await disk.write(data, offset, { fua });
      // The buffer was only lent.
      data.fill(0xee);
    }
    if (kind === 'zero') {
      const fast = Boolean(disk.fastZero) && below(4) === 0;
      await disk.zero(offset, length, { fua, fast, mayTrim: below(2) === 0 }).then(
        () => target.fill(0),
        (error) => expect({ fast, code: error.code }, error.message).toEqual({ fast: true, code: 'ENOTSUP' }),
      );
    }
    if (kind === 'trim') {
      await disk.trim(offset, length, { fua });
      // What a trimmed range holds is unspecified until it is written again.
      await disk.write(Buffer.from(target), offset);
    }
  };

  const worker = async () => {
    while (left-- > 0) {
      const disk = disks[below(disks.length)];
      const kinds = ['read', 'read', 'read', 'write', 'write', 'write', 'zero', 'trim', 'extents', 'cache', 'flush'];
      const offered = kinds.filter((kind) => disk[kind]);
      const kind = offered[below(offered.length)];
      const anywhere = below(model.length);
      const offset = [anywhere, anywhere - (anywhere % 4096), previousEnd % model.length][below(3)];
      const length = Math.min(model.length - offset, [1 + below(600), 4096, 65_536, 1 + below(150_000)][below(4)]);
      previousEnd = offset + length;
      const range = { offset, end: offset + length, changes: ['write', 'zero', 'trim'].includes(kind) };
      const clashes = (other) => (other.changes || range.changes) && other.offset < range.end && offset < other.end;
      for (let other = [...busy].find(clashes); other; other = [...busy].find(clashes)) await other.done;
      busy.add(range);
      range.done = step(disk, kind, offset, length).finally(() => busy.delete(range));
      await range.done;
    }
  };

  await Promise.all(Array.from({ length: WORKERS }, worker));
  for (const disk of disks) await expectContent(disk, model, 0, model.length);
}

async function expectContent(disk, model, offset, length) {
  const got = await readDisk(disk, offset, length);
  const wanted = model.subarray(offset, offset + length);
  const firstWrong = got.equals(wanted) ? undefined : offset + got.findIndex((byte, i) => byte !== wanted[i]);
  expect(firstWrong, `the first wrong byte in a read of ${length} at ${offset}`).toBeUndefined();
}

async function expectTrueExtents(disk, model, offset, length) {
  for (let at = offset; at < offset + length; ) {
    for (const extent of await disk.extents(at, offset + length - at)) {
      const honest = !extent.zero || model.subarray(at, at + extent.length).equals(Buffer.alloc(extent.length));
      expect(honest, `${extent.length} bytes at ${at} are said to be zeros`).toBe(true);
      at += extent.length;
    }
  }
}

/** Lehmer's generator, as a function that gives a whole number below its argument. */
function randomNumbers(seed) {
  let state = (Math.abs(seed) % 2_147_483_646) + 1;
  return (limit) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  };
}
