import stringWidth from 'string-width';
import { expect, test } from 'vitest';
import { bar, fractionOf, percent, travellingBar } from '../../../src/tui/parts/bar.js';
import { keyHints } from '../../../src/tui/parts/key-hints.js';
import { RateMeter } from '../../../src/tui/parts/rate-meter.js';
import { chart, sparkline } from '../../../src/tui/parts/sparkline.js';
import { cell, spread, truncate, widthOf } from '../../../src/tui/parts/width.js';

test('a bar keeps its width whatever it is given, and is full only when the work is done', () => {
  expect([0, 0.375, 0.999, 1, 7, -1, Number.NaN].map((fraction) => bar(fraction, 4))).toEqual(
    '···· ━╸·· ━━━╸ ━━━━ ━━━━ ···· ····'.split(' '),
  );
  expect([percent(0.999), percent(fractionOf(0, 0))]).toEqual(['99%', '0%']);
  for (let ms = 0; ms < 9000; ms += 250) expect(travellingBar(ms, 20)).toHaveLength(20);
});

test('a sparkline shows the newest values on the right, scaled from zero', () => {
  expect(sparkline([99, 0, 4, 8], 3)).toBe('▁▄█');
  expect(sparkline([0, 0], 3)).toBe(' ▁▁');
  expect(chart([1, 2, 3, 4], 4, 2)).toEqual(['  ▄█', '▄███']);
});

test('text is cut by columns, and never inside a character', () => {
  expect(truncate('abcdefgh', 5, 'middle')).toBe('ab…gh');
  expect(truncate('写真/夏休み', 6, 'start')).toBe('…休み');
  expect(truncate('👩‍👩‍👧👩‍👩‍👧e\u0301xx', 6)).toBe('👩‍👩‍👧👩‍👩‍👧e\u0301…');
  expect(cell('写真写真', 6)).toBe('写真… ');
  expect([spread('a', 'b', 4), spread('abc', 'd', 4)]).toEqual(['a  b', 'abc']);
});

test('the quick way to measure text agrees with the thorough one', () => {
  const characters = Array.from({ length: 0x2900 - 0x20 }, (_, i) => String.fromCharCode(0x20 + i));
  expect(characters.filter((character) => widthOf(character) !== stringWidth(character))).toEqual([]);
  expect(widthOf('\x1b[36m━━\x1b[39m')).toBe(2);
});

test('key hints wrap between hints', () => {
  const hints = [
    ['a', 'auto'],
    ['p', 'pause'],
    ['q', 'quit'],
  ];
  expect(keyHints(hints, 15)).toEqual(['a auto  p pause', 'q quit']);
});

test('a rate follows the last moment, an estimate the last seconds, and a pause counts for neither', () => {
  const meter = new RateMeter();
  expect([meter.rate, meter.msFor(1)]).toEqual([0, undefined]);
  for (let s = 0; s <= 200; s += 0.25) meter.record(Math.min(s, 198) * 1000, s * 1000);
  expect([meter.rate, meter.msFor(8000), meter.history.length]).toEqual([0, 10_000, 400]);
  meter.restart();
  meter.record(198_000, 900_000);
  meter.record(199_000, 901_000);
  expect([meter.rate, meter.msFor(8000)]).toEqual([1000, 8000]);
});
