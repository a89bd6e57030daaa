import { setImmediate as turn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Distribution } from '../../../src/core/dist/distribution.js';
import { JobError, NodeError } from '../../../src/core/dist/errors.js';
import { Lookahead } from '../../../src/core/dist/lookahead.js';
import { until } from '../../support/process.js';
import { launch, numbers, shell } from './support/jobs.js';

/** An executor that the test works by hand, or that ends each job at once if `eager`. */
function puppet(name, { slots = 1, capacity = slots, eager = false, gate = undefined } = {}) {
  const node = {
    name,
    held: [],
    starts: 0,
    open: 0,
    error: undefined,
    listener: undefined,
    holding: (count) => until(() => node.held.length === count, `${count} jobs on ${name}`),
    end(seq = node.held[0], outcome = {}) {
      node.held = node.held.filter((other) => other !== seq);
      node.listener.ended(seq, { size: 1, value: seq, ...outcome }, name);
    },
    lose() {
      node.held = [];
      node.listener.lost(new Error('cut'));
    },
    async start(_work, listener) {
      node.starts++;
      await gate;
      if (node.error) throw node.error;
      node.listener = listener;
      node.open++;
      const submit = (jobs) => {
        if (!eager) return node.held.push(...jobs.map(({ seq }) => seq));
        setImmediate(() => {
          for (const { seq } of jobs) listener.ended(seq, { size: 1, value: seq }, name);
        });
      };
      return {
        slots,
        capacity,
        status: () => ({ running: 0 }),
        submit,
        recall() {},
        close: async () => void node.open--,
      };
    },
  };
  return node;
}

const run = (nodes, count, options) => launch(nodes, shell(''), numbers(count), options);
const values = (results) => results.map(({ value }) => value);

test.for([
  [false, [1, 2, 3]],
  [true, [3, 2, 1]],
])('with unordered %s, jobs that end backwards come as %j', async ([unordered, order]) => {
  const node = puppet('a', { slots: 3 });
  const { done } = run(node, 3, { unordered });
  await node.holding(3);
  for (const seq of [3, 2, 1]) node.end(seq);
  expect(values(await done)).toEqual(order);
  expect(node.open).toBe(0);
});

test('a fast node takes all that a slow one has not begun', async () => {
  const [slow, fast] = [puppet('slow'), puppet('fast', { eager: true })];
  const { done, distribution } = run([slow, fast], 50);
  await until(() => distribution.snapshot().finished === 49);
  slow.end();
  expect((await done).filter(({ node }) => node === 'fast')).toHaveLength(49);
});

test('a short list keeps a share for a node that is still logging in', async () => {
  const first = puppet('first', { slots: 8, eager: true });
  const second = puppet('second', { eager: true, gate: until(() => first.open) });
  expect((await run([first, second], 2).done).map(({ node }) => node)).toEqual(['first', 'second']);
});

test("a lost node's jobs move, a late result counts once, and the node is used again", async () => {
  const [a, b] = [puppet('a'), puppet('b')];
  const { done, events } = run([a, b], 3);
  await Promise.all([a.holding(1), b.holding(1)]);
  const [[moved], stale] = [a.held, a.listener];
  a.lose();
  await turn();
  b.end();
  await b.holding(1);
  expect(b.held).toEqual([moved]);
  stale.ended(moved, { size: 1, value: 'stale' }, 'a');
  await a.holding(1);
  a.end();
  b.end();
  expect(values(await done)).toEqual([1, 2, 3]);
  expect(events.slice(2)).toMatchObject([
    { type: 'node-down', node: 'a', jobs: 1, last: false },
    { type: 'node-up', node: 'a', again: true },
  ]);
});

test('when no node is left, the error gives the reason for each, and an unfit one was not tried again', async () => {
  const [unfit, lost] = [puppet('unfit'), puppet('lost')];
  unfit.error = new NodeError('unfit', 'no Node', { permanent: true });
  const { done } = run([unfit, lost], 2, { retries: 1 });
  await lost.holding(1);
  lost.error = new Error('refused');
  lost.lose();
  await expect(done).rejects.toMatchObject({ message: 'no node is left', hint: 'unfit: no Node\nlost: refused' });
  expect([unfit.starts, lost.starts]).toEqual([1, 2]);
});

test('a failed job stops the run without waiting for earlier ones, and is not tried elsewhere', async () => {
  const [a, b] = [puppet('a'), puppet('b')];
  const { done } = run([a, b], 9);
  await b.holding(1);
  b.end(2, { failure: { reason: 'bad' } });
  await expect(done).rejects.toThrow(new JobError({ seq: 2, item: 2 }, 'b', { reason: 'bad' }));
  expect([a.held, b.held, a.open, b.open]).toEqual([[1], [], 0, 0]);
});

test('nothing that follows a failed job is given, so the output has no gap', async () => {
  const node = puppet('a', { slots: 3 });
  const { done, results } = run(node, 3);
  await node.holding(3);
  node.end(1);
  node.end(3);
  node.end(2, { failure: { reason: 'bad' } });
  await expect(done).rejects.toThrow('bad');
  expect(values(results)).toEqual([1, 2]);
});

test('the last job failing is an error too', async () => {
  const node = puppet('a');
  const { done } = run(node, 1);
  await node.holding(1);
  node.end(1, { failure: { reason: 'bad' } });
  await expect(done).rejects.toThrow('job 1 (1) on a: bad');
});

test('no input is no work, whatever the state of the nodes', async () => {
  const node = puppet('a');
  node.error = new Error('refused');
  expect(await run(node, 0).done).toEqual([]);
});

test('endless input is read only so far ahead of a reader that has stopped', async () => {
  let read = 0;
  function* endless() {
    for (;;) yield [{ seq: ++read, item: '', size: 2 ** 20 }];
  }
  const results = new Distribution([puppet('a', { slots: 8, eager: true })], {}, endless())[Symbol.asyncIterator]();
  await results.next();
  for (let turns = 0; turns < 500; turns++) await turn();
  expect(read).toBeLessThan(160);
  await results.return(undefined);
});

test('nothing is queued behind long jobs, and two round trips of work behind short ones', () => {
  const queued = (jobMs, samples) => {
    const lookahead = new Lookahead();
    lookahead.sawRoundTrip(40);
    for (let i = 0; i < samples; i++) lookahead.sawJob(jobMs, 10);
    return lookahead.jobs(2);
  };
  expect([queued(10_000, 100), queued(300, 100), queued(1, 100), queued(1, 1), queued(1, 0)]).toEqual([
    0, 1, 200, 16, 0,
  ]);
});
