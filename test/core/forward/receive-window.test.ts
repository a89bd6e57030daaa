import { afterEach, expect, test, vi } from 'vitest';
import { MiB } from '../../../src/core/base/bytes.js';
import { tuneReceiveWindow } from '../../../src/core/forward/receive-window.js';

afterEach(() => vi.useRealTimers());

/** The window, in MiB, after 200 round trips of a path that carries at most `capacity` MiB in each. */
function settledWindow(capacity, roundTripMs) {
  vi.useFakeTimers({ toFake: ['performance'] });
  let window = 2 * MiB;
  const delivered = tuneReceiveWindow({ setReceiveWindow: (bytes) => (window = bytes) }, () => roundTripMs);
  for (let step = 0; step < 2000; step++) {
    vi.advanceTimersByTime(roundTripMs / 10);
    delivered(Math.min(window, capacity * MiB) / 10);
  }
  return window / MiB;
}

test.for([
  ['a slow reader', 0.1, 2, 2],
  ["a server with Linux's default buffers", 2.8, 3, 3.5],
  ['a tuned server', 8, 8, 10],
  ['a link without limit', Infinity, 16, 16],
])('the window settles just above what %s delivers', ([, capacity, least, most]) => {
  expect(settledWindow(capacity, 50)).toBeGreaterThanOrEqual(least);
  expect(settledWindow(capacity, 50)).toBeLessThanOrEqual(most);
});
