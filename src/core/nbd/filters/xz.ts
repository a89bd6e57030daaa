import { LRUCache } from 'lru-cache';
import { Budget } from '../../base/budget.js';
import { MiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import { indexAt, type Source } from '../formats/source.js';
import { checkXzBlock, decodeXzBlock } from '../formats/xz-block.js';
import { readXzIndex, type XzBlock } from '../formats/xz-index.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { contentKey, PerExport } from './support/per-export.js';
import { asSource } from './support/requests.js';

export default defineFilter({
  name: 'xz',
  summary: 'Decompress an xz file, a block at a time',
  params: {
    'xz-max-block': param.size('Refuse a file with a larger block').default(512 * MiB),
    'xz-max-depth': param.integer('How many decoded blocks to keep', 1, 65_536).default(8),
  },
  configure: ({ 'xz-max-block': maxBlock, 'xz-max-depth': depth }) => ({
    maxBlock,
    indexes: new PerExport<XzBlock[]>(),
    decoded: new LRUCache<XzBlock, Promise<Buffer>>({ max: depth }),
    decoding: new Budget(() => depth),
  }),
  async connect(below, { maxBlock, indexes, decoded, decoding }, client) {
    const next = await below.open({ readonly: true });
    const file = asSource(next);
    const key = contentKey(next, client);
    const blocks = await indexes.get(key, () => usableIndex(file, maxBlock));

    function contentOf(block: XzBlock, lastTry = false): Promise<Buffer> {
      const begun = decoded.get(block);
      // It may fail only because the client that began it has left.
      if (begun) return lastTry ? begun : begun.catch(() => contentOf(block, true));
      const content = decoding.run(() => decodeXzBlock(file, block));
      content.catch(() => decoded.delete(block));
      decoded.set(block, content);
      return content;
    }

    async function eachBlock(offset: number, length: number, use?: (block: XzBlock, content: Buffer) => void) {
      for (let index = indexAt(blocks, offset); ; index++) {
        const block = blocks[index];
        if (!block || block.start >= offset + length) return;
        const content = await contentOf(block);
        use?.(block, content);
      }
    }

    return {
      size: blocks.reduce((size, { length }) => size + length, 0),
      read: (buffer, offset) =>
        eachBlock(offset, buffer.length, ({ start }, content) =>
          content.copy(buffer, Math.max(0, start - offset), Math.max(0, offset - start)),
        ),
      cache: (offset, length) => eachBlock(offset, length),
      close: () => indexes.release(key),
      multiConn: true,
      rotational: next.rotational,
      description: next.description,
    };
  },
});

async function usableIndex(file: Source, maxBlock: number): Promise<XzBlock[]> {
  const blocks = await readXzIndex(file);
  const large = blocks.find(({ length }) => length > maxBlock);
  if (large) {
    const cure = 'raise that, or compress it again with xz --block-size=16MiB';
    throw new TshError(
      `the xz file has a block of ${formatBytes(large.length)}, above xz-max-block=${maxBlock}; ${cure}`,
    );
  }
  if (blocks[0]) await checkXzBlock(file, blocks[0]);
  return blocks;
}
