import chalk from 'chalk';
import { expect, test } from 'vitest';
import { frame } from '../../../src/tui/dist/frame.js';
import { Progress } from '../../../src/tui/dist/progress.js';
import { widthOf } from '../../../src/tui/parts/width.js';

chalk.level = 0;
const node = (name, rest = {}) => ({
  name,
  state: 'up',
  slots: 4,
  running: 4,
  finished: 30,
  failed: 0,
  load: 3.5,
  ...rest,
});

function draw(nodes, { columns = 80, rows = 24, total = 100, failures = [] } = {}) {
  const finished = nodes.reduce((sum, { finished }) => sum + finished, 0);
  const progress = new Progress(
    () => ({ nodes, total, totalKnown: true, finished, failed: failures.length }),
    () => failures,
  );
  return frame(progress.sample(60_000), { title: 'tsh dist map', subject: 'gzip {}', columns, rows });
}

test("it shows each node's state, jobs, rate and load, the total, the time left and failures", () => {
  const lines = draw([node('a'), node('b', { state: 'down', note: 'refused\x1b[2J' })], { failures: ['job 3: bad'] });
  expect(lines[2]).toMatch(/^60 of 100 jobs · 1 failed · 1\.0\/s +40 s left$/);
  expect(lines.slice(4)).toEqual([
    'node  state      running  finished      rate   load',
    'a     up             4/4        30     0.5/s   3.50',
    'b     down        refused\\033[2J',
    '✗ job 3: bad',
  ]);
});

test.for([
  [40, 10],
  [20, 4],
  [200, 60],
])('it fits %i columns and %i rows with many wide names', ([columns, rows]) => {
  const nodes = Array.from({ length: 100 }, (_, i) => node(`計算機計算機計算機-${i}`, { finished: 0 }));
  const lines = draw(nodes, { columns, rows, total: 0, failures: ['x'.repeat(300)] });
  expect(lines.length).toBeLessThan(rows);
  expect(Math.max(...lines.map(widthOf))).toBeLessThan(columns);
  expect(lines.join()).not.toMatch(/NaN|Infinity/);
});

test('when not all nodes fit, those in trouble are shown and the rest counted', () => {
  const nodes = [...Array.from({ length: 30 }, (_, i) => node(`n${i}`)), node('last', { state: 'down' })];
  expect(draw(nodes, { rows: 10 }).slice(-2)).toEqual([expect.stringMatching(/^last +down/), 'and 28 more: 28 up']);
});
