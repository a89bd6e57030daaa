import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError } from '../../../../src/core/base/errors.js';
import { crc32 } from '../../../../src/core/nbd/formats/crc32.js';
import { paint } from '../../../../src/core/nbd/formats/data-content.js';
import { parseData } from '../../../../src/core/nbd/formats/data-language.js';
import { findPartition } from '../../../../src/core/nbd/formats/partitions.js';
import { findTarEntry } from '../../../../src/core/nbd/formats/tar.js';
import { checkXzBlock, decodeXzBlock } from '../../../../src/core/nbd/formats/xz-block.js';
import { readXzIndex } from '../../../../src/core/nbd/formats/xz-index.js';
import { run } from '../../../support/process.js';
import { damagedCopies, seeded } from '../../../support/property.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { enter, GPT_LAYOUT, MBR_LAYOUT, partitioned, sourceOf } from './samples.js';

/** Whatever the input, `parse` refuses it with an explanation or gives something that passes `check`. */
function refusesOrPasses(inputs, parse, check, runs = 150) {
  const property = fc.asyncProperty(inputs, (input) =>
    parse(input).then(
      (result) => void check(result, input),
      (error) => void expect(error).toBeInstanceOf(TshError),
    ),
  );
  return fc.assert(property, seeded(runs));
}

const withinInput = ({ offset, length }, bytes) => expect(offset >= 0 && offset + length <= bytes.length).toBe(true);

test('a damaged MBR never gives a partition outside the disk', async () => {
  const places = fc.tuple(fc.constantFrom(0, 128, 399, 599), fc.integer({ min: 446, max: 511 }));
  await refusesOrPasses(
    damagedCopies(
      await partitioned(MBR_LAYOUT),
      places.map(([sector, at]) => sector * 512 + at),
    ),
    (bytes) => findPartition(sourceOf(bytes), 7),
    withinInput,
  );
});

test('any chain of boot records ends, and gives no partition outside the disk', async () => {
  const entry = fc.noBias(fc.tuple(fc.constantFrom(0, 5, 5, 0x83), fc.nat(3), fc.nat(5)));
  const disks = fc.array(entry, { minLength: 12, maxLength: 12 }).map((entries) => {
    const disk = Buffer.alloc(6 * 512);
    for (const [i, fields] of entries.entries()) enter(disk, i >> 1, i & 1, ...fields);
    return disk;
  });
  await refusesOrPasses(disks, (bytes) => findPartition(sourceOf(bytes), 6), withinInput, 300);
});

test('a GPT with right checksums and any numbers never gives a partition outside the disk', async () => {
  const [HEADER, TABLE, ENTRY] = [512, 1024, 1024 + 6 * 128];
  const fields = fc.constantFrom(
    ...[12, 72, 76, 80, 84].map((at) => HEADER + at),
    ...[32, 36, 40, 44].map((at) => ENTRY + at),
  );
  const sealed = (disk) => {
    if (disk.length < TABLE) return disk;
    const tableSize = Math.min(disk.readUInt32LE(HEADER + 80) * disk.readUInt32LE(HEADER + 84), 2 ** 15);
    disk.writeUInt32LE(crc32(disk.subarray(TABLE, TABLE + tableSize)), HEADER + 88);
    const header = disk.fill(0, HEADER + 16, HEADER + 20).subarray(HEADER, TABLE);
    disk.writeUInt32LE(crc32(header.subarray(0, header.readUInt32LE(12))), HEADER + 16);
    return disk;
  };
  const disk = await partitioned(GPT_LAYOUT);
  expect(sealed(Buffer.from(disk)).equals(disk)).toBe(true);
  const shaped = fc.tuple(fc.nat(8), fc.nat(200)).map(([count, entrySize]) => {
    const copy = Buffer.from(disk);
    copy.writeUInt32LE(count, HEADER + 80);
    copy.writeUInt32LE(entrySize, HEADER + 84);
    return copy;
  });
  const disks = fc.oneof(damagedCopies(disk, fields), shaped).map(sealed);
  await refusesOrPasses(disks, (bytes) => findPartition(sourceOf(bytes), 7), withinInput, 250);
});

test('a damaged GPT never gives another stretch than the partition', async () => {
  await refusesOrPasses(
    damagedCopies(await partitioned(GPT_LAYOUT), fc.integer({ min: 512, max: 2048 })),
    (bytes) => findPartition(sourceOf(bytes), 7),
    (found) => expect(found).toEqual({ number: 7, offset: 200 * 512, length: 1200 * 512 }),
  );
});

test.each(['gnu', 'pax'])('a damaged %s archive never gives a stretch outside it', async (format) => {
  const name = 'long/'.repeat(30).concat('disk');
  const cwd = writeFiles(scratchFolder(), { first: 10, [name]: 700 });
  const { bytes } = await run('tar', ['-b1', '-H', format, '-cf', '-', 'first', name], { cwd });
  // With their checksums put right, damaged headers are believed.
  const sealed = (archive) => {
    for (let at = 0; at + 512 <= archive.length; at += 512) {
      if (bytes.toString('latin1', at + 257, at + 262) !== 'ustar') continue;
      const sum = archive
        .fill(' ', at + 148, at + 156)
        .subarray(at, at + 512)
        .reduce((total, byte) => total + byte, 0);
      archive.write(`${sum.toString(8).padStart(6, '0')}\0`, at + 148);
    }
    return archive;
  };
  const sizesAndTypes = fc
    .tuple(fc.nat(8), fc.constantFrom(0, 124, 128, 132, 156))
    .map(([block, at]) => block * 512 + at);
  const archives = fc.oneof(damagedCopies(bytes), damagedCopies(bytes, sizesAndTypes).map(sealed));
  await refusesOrPasses(archives, (bytes) => findTarEntry(sourceOf(bytes), name), withinInput, 300);
});

test.each(['crc64', 'sha256'])('a damaged xz file with a %s check never gives other bytes', async (check) => {
  const input = Buffer.alloc(3000, randomBytes(40));
  const { bytes } = await run('xz', ['-0', '--block-size=1000', '-C', check], { input });
  const decodeAll = async (bytes) => {
    const file = sourceOf(bytes);
    const decode = (block) => checkXzBlock(file, block).then(() => decodeXzBlock(file, block));
    return Buffer.concat(await Promise.all((await readXzIndex(file)).map(decode)));
  };
  expect(await decodeAll(bytes)).toEqual(input);
  await refusesOrPasses(damagedCopies(bytes), decodeAll, (decoded) => expect(decoded.equals(input)).toBe(true), 150);
});

async function evaluate(text, most = Infinity) {
  const outside = async (_, length = 3) => Buffer.alloc(Math.min(length, 9), 7);
  const content = await parseData(text, { variable: (name) => `1 $${name}`, file: outside, command: outside });
  const bytes = Buffer.alloc(Math.min(most, content.length));
  paint(content, bytes.length, {
    write: (offset, piece) => bytes.set(piece, offset),
    zero: (offset, length) => bytes.fill(0, offset, offset + length),
  });
  return bytes;
}

test('any string of the data language’s tokens is refused or evaluated', async () => {
  const words = '( ) * 0 7 300 0xffffffffffff @ + - ^ [ : ] " \\ x -> a $ < # le16: be64:'.split(' ').concat(' ', '\n');
  await refusesOrPasses(
    fc.array(fc.constantFrom(...words), { maxLength: 12 }).map((picked) => picked.join('')),
    (text) => evaluate(text, 1000),
    (bytes) => expect(bytes.length).toBeLessThanOrEqual(1000),
    2000,
  );
});

test('groups, moves, repeats and slices give what plain buffers give', async () => {
  const { expression } = fc.letrec((tie) => ({
    expression: fc.oneof(
      { maxDepth: 3 },
      fc.nat(255).map((byte) => [String(byte), Buffer.of(byte)]),
      fc.tuple(tie('expression'), fc.oneof(fc.nat(4), fc.nat(40_000))).map(([[text, bytes], most]) => {
        const times = bytes.length * most > 400_000 ? 2 : most;
        return [`${text}*${times}`, Buffer.concat(Array(times).fill(bytes))];
      }),
      fc.tuple(tie('expression'), fc.nat(), fc.nat()).map(([[text, bytes], ...ends]) => {
        const [from, to] = ends.map((end) => end % (bytes.length + 1)).sort((a, b) => a - b);
        return [`${text}[${from}:${to}]`, bytes.subarray(from, to)];
      }),
      fc.array(fc.tuple(fc.nat(20), tie('expression')), { maxLength: 4 }).map((parts) => {
        const whole = Buffer.alloc(Math.max(0, ...parts.map(([at, [, bytes]]) => at + bytes.length)));
        for (const [at, [, bytes]] of parts) whole.set(bytes, at);
        return [`(${parts.map(([at, [text]]) => `@${at} ${text}`).join(' ')})`, whole];
      }),
    ),
  }));
  await fc.assert(
    fc.asyncProperty(expression, async ([text, bytes]) => (await evaluate(text)).equals(bytes)),
    seeded(),
  );
});
