import { DiskError } from '../device.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { slice } from './support/requests.js';

export default defineFilter({
  name: 'offset',
  summary: 'Serve one stretch of the disk',
  params: {
    offset: param.size('Where it starts').default(0),
    range: param.size('Its length; by default, all the rest').optional(),
  },
  open(next, { offset, range }) {
    if (offset + (range ?? 0) <= next.size) return slice(next, offset, range ?? next.size - offset);
    const asked = range === undefined ? `offset=${offset}` : `offset=${offset} with range=${range}`;
    throw new DiskError('EINVAL', `${asked} reaches past the end of the disk, which has ${next.size} bytes`);
  },
});
