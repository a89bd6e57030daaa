import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError } from '../../../../src/core/base/errors.js';
import * as answers from '../../../../src/core/nbd/plugins/scripts/answers.js';
import { seeded } from '../../../support/property.js';

test('whatever a script prints is understood or explained', () => {
  const words = fc.constantFrom(
    ...'0 1K 9E -1 0x3 hole zero , NAMES INTERLEAVED +DESCRIPTIONS native'.split(' '),
    ' ',
    '\n',
  );
  const property = fc.property(fc.array(words), fc.constantFrom(...Object.values(answers)), (picked, parse) => {
    try {
      expect(JSON.stringify(parse(picked.join(''), 512) ?? 0)).not.toContain('null');
    } catch (error) {
      expect(error).toBeInstanceOf(TshError);
    }
  });
  fc.assert(property, seeded(2000));
});

test('extents that begin early are cut to start at the offset', () => {
  const runs = fc.array(fc.record({ length: fc.integer({ min: 1, max: 9 }), type: fc.nat(3) }), { minLength: 1 });
  const property = fc.property(runs, fc.nat(), (runs, anywhere) => {
    const types = runs.flatMap(({ length, type }) => Array(length).fill(type));
    const offset = anywhere % types.length;
    let end = 0;
    const lines = runs.map(({ length, type }) => {
      end += length;
      return `${end - length} ${length} ${type}\n`;
    });
    const parsed = answers.parseExtents(lines.join(''), offset);
    expect(parsed.flatMap(({ length, hole, zero }) => Array(length).fill(hole + 2 * zero))).toEqual(
      types.slice(offset),
    );
  });
  fc.assert(property, seeded());
});
