import { randomBytes } from 'node:crypto';
import { linkSync, symlinkSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { findPartition } from '../../../../src/core/nbd/formats/partitions.js';
import { findTarEntry } from '../../../../src/core/nbd/formats/tar.js';
import { checkXzBlock, decodeXzBlock } from '../../../../src/core/nbd/formats/xz-block.js';
import { readXzIndex } from '../../../../src/core/nbd/formats/xz-index.js';
import { must, run } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { GPT_LAYOUT, MBR_LAYOUT, partitioned, sourceOf } from './samples.js';

describe('partition tables', () => {
  const sectorsOf = async (disk, number, sector = 512) => {
    const { offset, length } = await findPartition(sourceOf(disk), number);
    return [offset / sector, length / sector];
  };

  test('primary and logical partitions have the numbers that sfdisk gives them', async () => {
    const disk = await partitioned(MBR_LAYOUT);
    const found = await Promise.all([1, 3, 5, 6, 7].map((number) => sectorsOf(disk, number)));
    expect(found.join(' ')).toBe('8,100 1700,300 136,200 400,64 600,1000');
    await expect(sectorsOf(disk, 2)).rejects.toThrow('no partition 2 (it has 1, 3, 5, 6, 7)');
  });

  test('a GPT partition is found by its slot, on sectors of 512 and of 4096 bytes', async () => {
    expect(await sectorsOf(await partitioned(GPT_LAYOUT), 7)).toEqual([200, 1200]);
    const cwd = writeFiles(scratchFolder(), { disk: Buffer.alloc(1 << 20) });
    await must('/sbin/fdisk', ['-b', '4096', 'disk'], { cwd, input: 'g\nn\n1\n16\n47\nw\n' });
    expect(await sectorsOf((await run('cat', ['disk'], { cwd })).bytes, 1, 4096)).toEqual([16, 32]);
  });

  test('each kind of damage is named', async () => {
    const [mbr, gpt] = await Promise.all([partitioned(MBR_LAYOUT), partitioned(GPT_LAYOUT)]);
    const changed = (disk, at, length = 1) => Buffer.from(disk).fill(0, at, at + length);
    await expect(sectorsOf(Buffer.alloc(4096), 1)).rejects.toThrow('no MBR or GPT');
    await expect(sectorsOf(mbr.subarray(0, 1800 * 512), 3)).rejects.toThrow('past the end of the disk');
    await expect(sectorsOf(changed(mbr, 128 * 512 + 470, 4), 9)).rejects.toThrow('is a loop');
    await expect(sectorsOf(changed(gpt, 512), 1)).rejects.toThrow('header is missing');
    await expect(sectorsOf(changed(gpt, 512 + 72), 1)).rejects.toThrow('GPT header is damaged');
    await expect(sectorsOf(changed(gpt, 1024 + 32), 1)).rejects.toThrow('GPT table is damaged');
  });
});

describe('tar archives', () => {
  const wanted = randomBytes(70_001);
  const long = `${'folder/'.repeat(20)}dïsk.img`;
  const cwd = writeFiles(scratchFolder(), { before: 513, short: wanted, [long]: wanted, holes: '' });
  symlinkSync('x'.repeat(200), join(cwd, 'symbolic'));
  linkSync(join(cwd, 'before'), join(cwd, 'hard'));
  truncateSync(join(cwd, 'holes'), 1 << 20);
  const archive = async (...args) => (await run('tar', ['-cf', '-', ...args], { cwd })).bytes;
  const extract = async (bytes, name) => {
    const { offset, length } = await findTarEntry(sourceOf(bytes), name);
    return bytes.subarray(offset, offset + length);
  };

  test.each([
    ['v7', 'short'],
    ['ustar', long],
    ['gnu', long],
    ['pax', long],
  ])('an entry of a %s archive is found', async (format, name) => {
    expect((await extract(await archive('-H', format, 'before', 'folder', 'short'), name)).equals(wanted)).toBe(true);
  });

  test.each(['gnu', 'pax'])('links and sparse files in a %s archive are stepped over, and refused', async (format) => {
    await must('sh', ['-c', 'for i in 1 3 5 7 9 11 13; do echo x | dd of=holes bs=64k seek=$i conv=notrunc; done'], {
      cwd,
    });
    const bytes = await archive('-S', '-H', format, 'before', 'hard', 'symbolic', 'holes', 'short');
    expect((await extract(bytes, 'short')).equals(wanted)).toBe(true);
    await expect(extract(bytes, 'hard')).rejects.toThrow('is a hard link');
    await expect(extract(bytes, 'symbolic')).rejects.toThrow('is a symbolic link');
    await expect(extract(bytes, 'holes')).rejects.toThrow('is stored sparse');
  });

  test.each(['gnu', 'pax'])('an entry of 9 GiB in a %s archive has its size', async (format) => {
    const script = `truncate -s 9G huge; tar -H ${format} -cf - huge | head -c 65536`;
    const { bytes } = await run('sh', ['-c', script], { cwd });
    expect((await findTarEntry({ ...sourceOf(bytes), size: 10 * 2 ** 30 }, 'huge')).length).toBe(9 * 2 ** 30);
  });

  test('a missing entry, a compressed, cut or damaged archive each say so', async () => {
    const bytes = await archive('before', './short');
    await expect(extract(bytes, 'short')).rejects.toThrow('no entry "short", but has "./short"');
    await expect(extract(await archive('-z', 'short'), 'short')).rejects.toThrow('--filter=gzip');
    await expect(extract(bytes.subarray(0, 9000), './short')).rejects.toThrow('cut short inside');
    await expect(extract(bytes.fill('7', 1536 + 126, 1536 + 127), './short')).rejects.toThrow(
      'at byte 1536 is damaged',
    );
  });
});

describe('xz files', () => {
  const input = Buffer.alloc(300_000, randomBytes(999));
  const xz = async (...args) => (await run('xz', ['-0', ...args], { input })).bytes;

  test('streams of every check, with padding and an empty stream between them, are one disk', async () => {
    const streams = await Promise.all(
      ['none', 'crc32', 'crc64', 'sha256'].map((check) => xz('-T2', '--block-size=128KiB', '-C', check)),
    );
    const empty = (await run('xz')).bytes;
    const file = sourceOf(Buffer.concat(streams.flatMap((stream) => [stream, Buffer.alloc(8192), empty])));
    const blocks = await readXzIndex(file);
    expect(blocks).toHaveLength(12);
    const decoded = await Promise.all(blocks.map((block) => decodeXzBlock(file, block)));
    expect(Buffer.concat(decoded).equals(Buffer.concat(Array(4).fill(input)))).toBe(true);
  });

  test('a filter that the decoder lacks is refused by name', async () => {
    const file = sourceOf(await xz('--x86', '--lzma2=preset=0'));
    await expect(checkXzBlock(file, (await readXzIndex(file))[0])).rejects.toThrow('BCJ or delta');
  });

  test('a block that holds more or less than the index says is an error', async () => {
    const file = sourceOf(await xz());
    const [block] = await readXzIndex(file);
    for (const length of [1000, block.length + 1])
      await expect(decodeXzBlock(file, { ...block, length })).rejects.toThrow('is damaged');
    expect((await decodeXzBlock(file, block)).equals(input)).toBe(true);
  });
});
