import { expect, test } from 'vitest';
import { FlowTuner } from '../../../src/core/files/flow-tuner.js';
import { connectionsToAdd } from '../../../src/core/files/growth.js';

const MiB = 2 ** 20;

/** The budget that is usual after many round trips on a path that carries at most `ceiling` bytes in each. */
function settledBudget(ceiling, roundTripMs = 100) {
  const tuner = new FlowTuner();
  const budgets = [];
  for (let now = 10; now < 200 * roundTripMs; now += 10) {
    tuner.delivered((Math.min(tuner.budget, ceiling) * 10) / roundTripMs, true, roundTripMs, now);
    budgets.push(tuner.budget);
  }
  return budgets.slice(-1000).toSorted((a, b) => a - b)[500];
}

test.each([
  ['a slow link', 0.01, 0.1, 0.5],
  ["Linux's default buffers", 3.2, 3.5, 3.5],
  ['a tuned server', 16, 16, 26],
])('on %s, the bytes in flight settle a little above what it carries', (_, ceiling, least, most) => {
  expect(settledBudget(ceiling * MiB) / MiB).toSatisfy((budget) => budget >= least && budget <= most);
});

test('connections that share a full link queue less than a round trip of data in it', () => {
  const [linkCarries, roundTripMs] = [6 * MiB, 50];
  const tuners = Array.from({ length: 4 }, () => new FlowTuner());
  const inFlight = () => tuners.reduce((total, { budget }) => total + budget, 0);
  let most = 0;
  for (let now = 10; now < 200 * roundTripMs; now += 10) {
    const share = Math.min(1, linkCarries / inFlight());
    for (const tuner of tuners) tuner.delivered((tuner.budget * share * 10) / roundTripMs, true, roundTripMs, now);
    most = Math.max(most, inFlight());
  }
  expect([inFlight() > linkCarries, most < 2 * linkCarries]).toEqual([true, true]);
});

const longLink = { connections: 1, roundTripMs: 150, bytesPerRoundTrip: 0, bytesLeft: 512 * MiB, loginAgesMs: [1500] };

test.each([
  ['a large copy on a long link gets three more at once', {}, 3],
  ['a small copy gets none', { bytesLeft: 20 * MiB }, 0],
  ['a short link gets none', { roundTripMs: 0.3, bytesLeft: Infinity, bytesPerRoundTrip: 4 * MiB }, 0],
  ['a middling link waits until the first connection is full', { roundTripMs: 10 }, 0],
  [
    'no fifth login comes within 30 s',
    { connections: 4, bytesPerRoundTrip: 3 * MiB, bytesLeft: Infinity, loginAgesMs: [9e3, 8e3, 8e3, 8e3] },
    0,
  ],
  [
    'full connections get four more later',
    { connections: 4, bytesPerRoundTrip: 3 * MiB, bytesLeft: Infinity, loginAgesMs: [31e3] },
    4,
  ],
  ['a full link gets no more', { connections: 4, bytesPerRoundTrip: MiB, bytesLeft: Infinity, loginAgesMs: [] }, 0],
  ['sixteen is the most', { connections: 15, bytesPerRoundTrip: 3 * MiB, bytesLeft: Infinity, loginAgesMs: [] }, 1],
])('%s', (_, facts, expected) => {
  expect(connectionsToAdd({ ...longLink, ...facts })).toBe(expected);
});
