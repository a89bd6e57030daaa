import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { toJobs } from '../../../src/core/dist/input.js';
import { JobLog } from '../../../src/core/dist/job-log.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

const FIXTURE = readFileSync('test/core/dist/fixtures/joblog-v1.jsonl', 'utf8');
const ITEMS = ['a.log', 'b.log', 'c.log', 'x'.repeat(201), 'e.log'];
const fileWith = (content) => join(writeFiles(scratchFolder(), { log: content }), 'log');

async function remaining(path, items = ITEMS) {
  const log = await JobLog.open(path, 'task', true);
  const seqs = [];
  for await (const jobs of log.remaining(toJobs(items))) seqs.push(...jobs.map(({ seq }) => seq));
  log.close();
  return seqs;
}

test('a version 1 log leaves the jobs that failed or whose line was cut short', async () => {
  expect(await remaining(fileWith(FIXTURE))).toEqual([2, 5]);
  expect(await remaining(fileWith(Buffer.from(`\ufeff${FIXTURE.replaceAll('\n', '\r\n')}`, 'utf16le')))).toEqual([
    2, 5,
  ]);
});

test('what is written is version 1', async () => {
  const path = fileWith(FIXTURE);
  const log = await JobLog.open(path, 'gzip -9 {}', false);
  log.record([
    { job: { seq: 1, item: 'a.log' }, node: 'web01', ms: 212.2 },
    { job: { seq: 2, item: 'b.log' }, node: 'web02', ms: 3, failure: { reason: 'exit status 1' } },
    { job: { seq: 4, item: ITEMS[3] }, node: 'web01', ms: 90 },
  ]);
  log.close();
  expect(readFileSync(path, 'utf8')).toBe(`${FIXTURE.split('\n').slice(0, 4).join('\n')}\n`);
});

test('what is added after a line that was cut short still counts', async () => {
  const path = fileWith(FIXTURE);
  const log = await JobLog.open(path, 'task', true);
  log.record([{ job: { seq: 5, item: 'e.log' }, node: 'a' }]);
  log.close();
  expect(await remaining(path)).toEqual([2]);
});

test('other input, a later version and a file that is no log are refused, and the file is kept', async () => {
  await expect(remaining(fileWith(FIXTURE), ['z.log'])).rejects.toThrow('item 1 was "a.log", and is now "z.log"');
  await expect(remaining(fileWith(FIXTURE.replace('"version":1', '"version":2')))).rejects.toThrow('version 2');
  const path = fileWith('precious\n');
  await expect(JobLog.open(path, 'task', false)).rejects.toThrow('is not a job log');
  expect(readFileSync(path, 'utf8')).toBe('precious\n');
});
