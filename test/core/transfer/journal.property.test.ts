import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { localFiles } from '../../../src/core/files/local.js';
import { Claim } from '../../../src/core/transfer/claims.js';
import { Journal } from '../../../src/core/transfer/journal.js';
import { parseJournal } from '../../../src/core/transfer/journal-format.js';
import { Ranges } from '../../../src/core/transfer/ranges.js';
import { damagedCopies, seeded } from '../../support/property.js';
import { scratchFolder } from '../../support/scratch.js';

const FIXTURE = 'test/core/transfer/fixtures/journal-1.jsonl';

test('a journal of version 1 opens whole, though a crash cut its last line', async () => {
  const state = scratchFolder();
  mkdirSync(`${state}/journals`);
  copyFileSync(FIXTURE, `${state}/journals/${Claim.keyFor('a copy')}.0123456789abcdef.0`);
  const journal = await Journal.open(state, 'a copy', localFiles, true);
  journal.close();
  expect(journal.recall('target')).toEqual({ file: 'target', state: 'named' });
  expect(journal.fileKey('db1:/big', '/data/big')).toBe('ab850f5ee6f2709e');
  expect(['a1', 'a2', 'a3', 'a4'].map((file) => journal.recall(file.padStart(16, '0')))).toMatchObject([
    {
      state: 'begun',
      part: '/data/.big.00000000000000a1.tsh-part',
      size: 5 * 2 ** 30,
      ranges: [
        [0, 2 ** 32],
        [4295225344, 4295483392],
      ],
    },
    { state: 'done', size: 5, mtime: 1700000001.25, targetMtime: 1700000500.5 },
    { state: 'begun', ranges: [[0, 2_000_000]] },
    { state: 'dropped' },
  ]);
});

test('a later version is not mistaken for this one', () => {
  expect(parseJournal('{"journal":2,"files":"local"}\n')).toBeUndefined();
});

test('however a journal is damaged, it names only part files and sound ranges', () => {
  const text = readFileSync(FIXTURE, 'utf8');
  // Whole records, numbers, paths and lists of ranges.
  const values = [/^\{.*\}$/gm, /(?<=[:[,])[\d.]+/g, /"\/[^"]*"/g, /\[.*\]/g].flatMap((kind) => [
    ...text.matchAll(kind),
  ]);
  const other = fc.oneof(
    fc.constantFrom('null', '-1', '0.5', '1e99', '"1"', '[]', '[null]', '"/etc/passwd"'),
    fc.json(),
  );
  const withOtherValue = fc
    .tuple(fc.constantFrom(...values), other)
    .map(([{ 0: old, index }, value]) => text.slice(0, index) + value + text.slice(index + old.length));
  const property = fc.property(fc.oneof(withOtherValue, damagedCopies(Buffer.from(text)).map(String)), (damaged) => {
    for (const { state, part = '.tsh-part', ranges } of parseJournal(damaged)?.records.values() ?? []) {
      if (state === 'begun')
        expect([part.endsWith('.tsh-part'), ranges.flat().every((n) => Number.isInteger(n) && n >= 0)]).toEqual([
          true,
          true,
        ]);
    }
  });
  fc.assert(property, seeded(1000));
});

test('a set of ranges lacks exactly the offsets that were never added', () => {
  const property = fc.property(fc.array(fc.tuple(fc.nat(60), fc.nat(60))), fc.nat(60), (added, size) => {
    const covers = (ranges, at) => ranges.some(([start, end]) => start <= at && at < end);
    const missing = new Ranges(added).missing(size);
    for (let at = 0; at < 70; at++) expect(covers(missing, at)).toBe(at < size && !covers(added, at));
  });
  fc.assert(property, seeded());
});
