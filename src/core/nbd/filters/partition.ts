import { findPartition } from '../formats/partitions.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { asSource, slice } from './support/requests.js';

export default defineFilter({
  name: 'partition',
  summary: 'Serve one partition of an MBR or GPT disk',
  params: { partition: param.integer('Its number, from 1', 1) },
  async open(next, { partition }) {
    const { offset, length } = await findPartition(asSource(next), partition);
    return slice(next, offset, length);
  },
});
