import { defineFilter } from '../plugin.js';
import { Prefetcher, type Prefetchers } from './support/prefetcher.js';
import { intercept } from './support/requests.js';

export default defineFilter({
  name: 'readahead',
  summary: 'Fetch ahead of sequential reads, and hold the data until it is asked for',
  configure: (): Prefetchers => ({ all: new Set(), held: 0 }),
  open(next, shared) {
    const prefetcher = new Prefetcher(next, shared);
    const device = intercept(next, async ({ kind, offset, length, send }) => {
      try {
        return await send(next);
      } finally {
        // Only now: a fetch that began during the change may have got the old bytes.
        if (['write', 'zero', 'trim'].includes(kind)) for (const each of shared.all) each.forget(offset, length);
      }
    });
    return { ...device, read: (buffer, offset) => prefetcher.read(buffer, offset), close: () => prefetcher.close() };
  },
});
