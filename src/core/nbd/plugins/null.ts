import { ignore } from '../../base/async.js';
import { param } from '../params.js';
import { definePlugin } from '../plugin.js';

export default definePlugin({
  name: 'null',
  summary: 'A disk that reads as zeros and forgets what is written',
  main: 'size',
  params: { size: param.size('The size of the disk').default(0) },
  open: ({ size }) => ({
    size,
    read: (buffer) => buffer.fill(0),
    extents: (_, length) => [{ length, hole: true, zero: true }],
    write: ignore,
    zero: ignore,
    trim: ignore,
    flush: ignore,
    cache: ignore,
    fua: true,
    fastZero: true,
    multiConn: true,
  }),
});
