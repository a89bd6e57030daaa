import { appendFileSync, copyFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { History } from '../../../src/core/shell/history.js';
import { scratchFolder } from '../../support/scratch.js';

const FIXTURE = 'test/core/shell/fixtures/history-1.jsonl';
const LINES = ['cd /srv', 'get "my file" caf\udce9'];
const open = (path) => new History(path, (text) => expect.fail(text));

test('version 1 is read and written as in its fixture, for its owner only', () => {
  const path = join(scratchFolder(), 'new/history');
  const history = open(path);
  for (const line of [LINES[0], LINES[0], ' secret', LINES[1]]) history.add(line);
  expect(readFileSync(path, 'utf8')).toBe(readFileSync(FIXTURE, 'utf8'));
  expect([open(path).lines, statSync(path).mode & 0o777]).toEqual([LINES, 0o600]);
});

test('a line cut short costs no other, and shells side by side keep all their lines', () => {
  const path = join(scratchFolder(), 'history');
  copyFileSync(FIXTURE, path);
  appendFileSync(path, '"cut sh');
  const [one, two] = [open(path), open(path)];
  one.add('one');
  two.add('two');
  expect(open(path).lines).toEqual([...LINES, 'one', 'two']);
});

test('the file is cut back to its last thousand lines', () => {
  const path = join(scratchFolder(), 'history');
  const history = open(path);
  for (let i = 0; i <= 2000; i++) history.add(`line ${i}`);
  expect(open(path).lines[0]).toBe('line 1001');
  expect(readFileSync(path, 'utf8').split('\n')).toHaveLength(1002);
});

test("a later version's file is left alone, with a warning", () => {
  const path = join(scratchFolder(), 'history');
  writeFileSync(path, '{"version":2}\n');
  const warnings = [];
  const history = new History(path, (text) => warnings.push(text));
  history.add('ls');
  expect([history.lines, readFileSync(path, 'utf8')]).toEqual([['ls'], '{"version":2}\n']);
  expect(warnings).toEqual([expect.stringContaining('another version')]);
});
