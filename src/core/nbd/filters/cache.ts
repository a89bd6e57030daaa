import { setMaxListeners } from 'node:events';
import { ignore } from '../../base/async.js';
import { MiB } from '../../base/bytes.js';
import { TshError, UsageError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import type { BlockDevice, Layer } from '../device.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { BlockCache } from './support/block-cache.js';
import { temporaryFolder } from './support/files.js';
import { Overlay } from './support/overlay.js';
import { blockSize, liveSwitch } from './support/params.js';
import { PerExport, sharedBy } from './support/per-export.js';

export default defineFilter({
  name: 'cache',
  summary: 'Keep blocks of a slow disk in a temporary file',
  params: {
    cache: param.choice('When writes go down', ['writeback', 'writethrough', 'unsafe']).default('writeback'),
    'cache-min-block-size': blockSize('The unit that is cached'),
    'cache-max-size': param.size('The most to keep').optional(),
    'cache-high-threshold': param.integer('The percentage of that at which blocks are given up', 1).default(95),
    'cache-low-threshold': param.integer('The percentage that is then left', 1).default(80),
    'cache-on-read': liveSwitch('Keep what is read, too'),
  },
  configure(config, server) {
    const { 'cache-max-size': most, 'cache-high-threshold': high, 'cache-low-threshold': low } = config;
    if (low >= high) throw new UsageError(`cache-low-threshold=${low} must be below cache-high-threshold=${high}`);
    if (most !== undefined && most < MiB) throw new UsageError('cache-max-size= must be at least 1M');
    const limits = most === undefined ? undefined : { high: (most * high) / 100, low: (most * low) / 100 };
    return { config, limits, folder: temporaryFolder(server), caches: new PerExport<BlockCache>() };
  },
  async connect(below, { config, limits, folder, caches }, client) {
    let owesWrites = (): boolean => false;
    const next = await below.open({ signal: abortingUnless(() => owesWrites(), client.signal) });
    const cache = await sharedBy(caches, { below, next, client }, async () => {
      return new BlockCache(await Overlay.create(folder, next.size, config['cache-min-block-size']), limits);
    });
    // With no flush to offer, a client could never ask for what is held to be written.
    const mode = config.cache === 'writeback' && !next.flush ? 'writethrough' : config.cache;
    owesWrites = () => mode === 'writeback' && cache.unwrittenBytes > 0;
    return {
      ...next,
      async read(buffer, offset) {
        await cache.overlay.read(next, buffer, offset, config['cache-on-read']?.() ?? false);
        await cache.reclaim(next);
      },
      cache: (offset, length) => cache.overlay.prefetch(next, offset, length, () => cache.reclaim(next)),
      extents: (offset, length) => cache.extents(next, offset, length),
      blockSize: cache.overlay.blockSizesOver(next),
      ...(next.write && { writethrough, writeback, unsafe }[mode](next, cache)),
    };
  },
  async stop({ config, caches }) {
    let lost = 0;
    await caches.closeEach(async (cache) => {
      await cache.close();
      lost += cache.unwrittenBytes;
    });
    if (lost > 0 && config.cache !== 'unsafe')
      throw new TshError(`cache: ${formatBytes(lost)} of unflushed writes could not be written, and are lost`);
  },
});

/** The layers below give up once a client has gone, which they must not while its writes have yet to go down. */
function abortingUnless(busy: () => boolean, gone: AbortSignal): AbortSignal {
  if (gone.aborted) return gone;
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  gone.addEventListener('abort', () => busy() || controller.abort(gone.reason), { once: true });
  return controller.signal;
}

function writethrough(next: Layer, cache: BlockCache): Partial<BlockDevice> {
  const clearing = (kind: 'zero' | 'trim'): BlockDevice['zero'] => {
    return (offset, length, flags) =>
      cache.pass(
        next,
        offset,
        length,
        () => next[kind]?.(offset, length, flags),
        () => cache.clear(offset, length),
      );
  };
  return {
    write: (data, offset, flags) =>
      cache.pass(
        next,
        offset,
        data.length,
        () => next.write?.(data, offset, flags),
        () => cache.overlay.write(data, offset),
      ),
    zero: clearing('zero'),
    trim: next.trim && clearing('trim'),
  };
}

/** Zeroes and trims still go straight down: they carry no data, and the disk below can make holes of them. */
function writeback(next: Layer, cache: BlockCache): Partial<BlockDevice> {
  return {
    ...writethrough(next, cache),
    write: holdingWrite(next, cache),
    flush: () => cache.writeBack(next).then(next.flush),
    fua: false,
    close: () => cache.writeBack(next),
  };
}

function unsafe(next: Layer, cache: BlockCache): Partial<BlockDevice> {
  return {
    write: holdingWrite(next, cache),
    zero: (offset, length) => cache.hold(next, offset, length, () => cache.overlay.zero(offset, length, next)),
    trim: next.trim && ignore,
    flush: ignore,
    fua: true,
    fastZero: true,
    multiConn: true,
  };
}

function holdingWrite(next: Layer, cache: BlockCache): BlockDevice['write'] {
  return (data, offset) => cache.hold(next, offset, data.length, () => cache.overlay.write(data, offset, next));
}
