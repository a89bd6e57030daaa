import stringWidth from 'string-width';
import { expect, test } from 'vitest';
import { frame } from '../../../src/tui/transfer/frame.js';
import { press } from '../../../src/tui/transfer/keys.js';
import { fakeTransfer, sampleStatus } from '../support/fake-transfer.js';

function draw(changes = {}, columns = 80, rows = 24) {
  const sample = { status: sampleStatus(changes), rate: 80 * 2 ** 20, history: [1e7, 4e7, 9e7], msLeft: 3750 };
  return frame(sample, { title: 'tsh cp', columns, rows, withKeys: true });
}

const { link } = sampleStatus();
const reconnecting = {
  phase: 'reconnecting',
  link: { ...link, connections: 0, reconnect: { attempt: 2, inMs: 2400, reason: 'connection reset' } },
};
const nothing = { bytesTotal: 0, bytesDone: 0, bytesSent: 0, filesTotal: 0, filesDone: 0, active: [] };
const awkward = [
  {},
  reconnecting,
  { ...nothing, link: { ...link, rttMs: Infinity } },
  { ...nothing, filesTotal: 2, active: [{ name: 'empty', size: 0, done: 0 }] },
  { counting: true, filesFailed: 1200, bytesTotal: 2 ** 49.9, bytesDone: 2 ** 39.9, filesTotal: 12_345_678 },
  { source: '長い名前'.repeat(40), target: `far:${'👩‍👩‍👧'.repeat(60)}`, bottleneck: 'round-trips' },
  { source: '\x1b[2Ja\nb', active: [{ name: '\x1b]0;x\x07\udce9', done: 5 }], link: undefined },
  { link: { ...link, requestsInFlight: 262_144, requestLimit: 262_144, pinned: { requests: 1, connections: 64 } } },
];

test.for([80, 40])('at %i columns the view tells all about a copy', (columns) => {
  const text = draw({}, columns).join('\n');
  const facts = ['far:/srv/backup', '25%', '100 MiB of 400 MiB', '4 s left', '80.0 MiB/s', 'limited by the link'];
  for (const fact of [...facts, '150 ms', '4 connections', '50 requests of 255 KiB · 12.5 MiB', '796 more files']) {
    expect(text).toContain(fact);
  }
  expect(text).toMatch(/夏休み-2\.raw .*━.* 25%/);
  expect(text).toMatch(/↑↓ requests\s+←→ size\s+\+- connections\s+a auto\s+p pause\s+q quit$/);
});

test('whatever the copy and the terminal, the frame fits, with no NaN and no control character', () => {
  for (const changes of awkward) {
    for (const columns of [40, 41, 60, 72, 73, 80, 91, 200]) {
      for (const rows of [10, 12, 15, 18, 24, 60]) {
        const lines = draw(changes, columns, rows);
        expect(lines.length).toBeLessThan(rows);
        expect(
          lines.filter((line) => stringWidth(line) >= columns || /NaN|Infinity|undefined|\p{Cc}/u.test(line)),
        ).toEqual([]);
      }
    }
    for (const columns of [1, 5, 20]) expect(draw(changes, columns, 2).join()).not.toMatch(/NaN|undefined/);
  }
});

test.for([80, 40])('at %i columns the frame keeps its height as files come and go and the link drops', (columns) => {
  const moments = [{}, { active: [] }, { filesDone: 1999, active: [] }, { phase: 'paused' }, reconnecting];
  expect(new Set(moments.map((changes) => draw(changes, columns).length)).size).toBe(1);
});

test('a lost link shows a countdown and the reason', () => {
  expect(draw(reconnecting).join()).toContain('reconnecting in 3 s (attempt 2): connection reset');
});

test('a stream shows what has passed, and no percentage', () => {
  const text = draw({ counting: true, filesTotal: 1, active: [{ name: '-', done: 5 }] }).join('\n');
  expect(text).toMatch(/^100 MiB {2}/m);
  expect(text).not.toContain('%');
});

test('with nothing to tune, only pause and quit are offered', () => {
  expect(draw({ link: undefined }).at(-1)).toBe('p pause  q quit');
});

test('keys step from the value in use, keep what else is pinned, and stop at the ends of the range', () => {
  const transfer = fakeTransfer();
  const after = (...keys) => {
    for (const key of keys) press(key, transfer);
    return transfer.state.link.pinned;
  };
  expect(after('down')).toEqual({ requests: 32 });
  expect(after('left', '+')).toEqual({ requests: 32, requestSize: 131_072, connections: 5 });
  const often = (key) => Array(70).fill(key);
  expect(after(...['down', 'left', '-'].flatMap(often))).toEqual({ requests: 1, requestSize: 1024, connections: 1 });
  expect(after(...['right', '+'].flatMap(often))).toEqual({ requests: 1, requestSize: 262_144, connections: 64 });
  expect(after('a', 'x')).toEqual({});
});
