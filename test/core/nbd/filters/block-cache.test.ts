import { expect, test } from 'vitest';
import { BlockCache } from '../../../../src/core/nbd/filters/support/block-cache.js';
import { Overlay } from '../../../../src/core/nbd/filters/support/overlay.js';
import { scratchFolder } from '../../../support/scratch.js';

const BLOCK = 4096;

test('a block that is zeroed in the cache alone while it is being evicted stays zeros', async () => {
  const disk = Buffer.alloc(4 * BLOCK);
  const overlay = await Overlay.create(scratchFolder(), disk.length, BLOCK);
  const cache = new BlockCache(overlay, { high: 2 * BLOCK, low: 0 });
  let zeroing = Promise.resolve();
  const next = {
    size: disk.length,
    read: async (buffer, offset) => disk.copy(buffer, 0, offset),
    async write(data, offset) {
      if (offset === 0) zeroing = cache.hold(next, 0, BLOCK, () => overlay.zero(0, BLOCK, next));
      data.copy(disk, offset);
    },
  };
  await cache.hold(next, 0, disk.length, () => overlay.write(Buffer.alloc(disk.length, 7), 0, next));
  await zeroing;
  const read = Buffer.alloc(2);
  await overlay.read(next, read, BLOCK - 1, false);
  await cache.close();
  expect([...read]).toEqual([0, 7]);
});
