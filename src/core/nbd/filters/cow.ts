import { ignore } from '../../base/async.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { temporaryFolder } from './support/files.js';
import { Overlay } from './support/overlay.js';
import { blockSize, liveSwitch } from './support/params.js';
import { PerExport, sharedBy } from './support/per-export.js';

export default defineFilter({
  name: 'cow',
  summary: 'Keep writes in a temporary overlay, and leave the disk below untouched',
  params: {
    'cow-block-size': blockSize('The unit that is copied'),
    'cow-on-cache': param.boolean('Copy what a client asks to have cached').default(false),
    'cow-on-read': liveSwitch('Copy what is read, too'),
  },
  configure: (config, server) => ({ config, folder: temporaryFolder(server), overlays: new PerExport<Overlay>() }),
  async connect(below, { config, folder, overlays }, client) {
    const next = await below.open({ readonly: true });
    const create = (): Promise<Overlay> => Overlay.create(folder, next.size, config['cow-block-size']);
    const overlay = await sharedBy(overlays, { below, next, client }, create);
    const zero = (offset: number, length: number): Promise<void> =>
      overlay.locked(offset, length, () => overlay.zero(offset, length, next));
    return {
      ...next,
      read: (buffer, offset) => overlay.read(next, buffer, offset, config['cow-on-read']?.() ?? false),
      write: (data, offset) => overlay.locked(offset, data.length, () => overlay.write(data, offset, next)),
      zero,
      trim: zero,
      extents: (offset, length) => overlay.extents(next, offset, length, (block) => overlay.store.has(block)),
      cache: (offset, length) =>
        config['cow-on-cache'] ? overlay.prefetch(next, offset, length) : next.cache?.(offset, length),
      // The overlay ends with the server, so there is nothing to make permanent.
      flush: ignore,
      fua: true,
      fastZero: true,
      multiConn: true,
      blockSize: overlay.blockSizesOver(next),
    };
  },
  stop: ({ overlays }) => overlays.closeEach(({ store }) => store.close()),
});
