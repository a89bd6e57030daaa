import { param } from '../params.js';
import { definePlugin } from '../plugin.js';
import { SparseDisk } from '../sparse-disk.js';

export default definePlugin({
  name: 'memory',
  summary: 'A disk in memory, which takes only as much as is written',
  main: 'size',
  params: {
    size: param.size('The size of the disk'),
    allocator: param.choice('How pages are kept', ['sparse']).default('sparse'),
  },
  configure: ({ size }) => new SparseDisk(size),
  open: (disk) => disk,
});
