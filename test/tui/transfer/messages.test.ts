import { expect, test } from 'vitest';
import { eventLine } from '../../../src/tui/transfer/messages.js';

test('a reconnection that starts at once names no delay', () => {
  expect(
    eventLine({ type: 'reconnecting', attempt: 1, delayMs: 0, reason: 'lost' }, { verbose: false, live: false }),
  ).toBe('lost; reconnecting (attempt 1)');
});
