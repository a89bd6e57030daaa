import { afterEach, expect, test, vi } from 'vitest';
import { ConnectionLostError, TshError } from '../../../src/core/base/errors.js';
import { Terminal } from '../../../src/tui/terminal.js';
import { Progress } from '../../../src/tui/transfer/progress.js';
import { reportTransfer } from '../../../src/tui/transfer/report.js';
import { fakeTransfer } from '../support/fake-transfer.js';

afterEach(() => vi.useRealTimers());

async function report(options, play) {
  const written = { stdout: '', stderr: '' };
  const [stdout, stderr] = ['stdout', 'stderr'].map((name) => ({
    write(text) {
      written[name] += text;
    },
  }));
  const transfer = fakeTransfer();
  const reported = reportTransfer(transfer, {
    title: 'tsh cp',
    terminal: new Terminal(stderr, {}),
    stdout,
    ...options,
  });
  play(transfer);
  const error = await reported.then(
    () => undefined,
    (thrown) => thrown,
  );
  return { ...written, error, events: () => written.stdout.trim().split('\n').map(JSON.parse) };
}

const full = (path) => ({ path, error: new TshError(`write "${path}": no space left`, { hint: 'Free some.' }) });
const file = (outcome) => ({ type: 'file', source: 'a\x1b', target: 'far:b', size: 2048, outcome });

function eventfulCopy(transfer) {
  transfer.emit(file('copied'));
  transfer.emit({ type: 'warning', text: 'odd\x1b[2J' });
  transfer.emit({ type: 'reconnecting', attempt: 1, delayMs: 1500.2, reason: 'connection reset' });
  transfer.emit({ type: 'reconnected' });
  for (const path of ['x', 'y']) transfer.emit({ type: 'failure', ...full(path) });
  transfer.finish({ filesSkipped: 1, failures: [full('x'), full('y')] });
}

const failureText = 'tsh cp: write "x": no space left\ntsh cp: write "y": no space left\n        Free some.\n';

test('a pipe gets plain lines: what happened, what failed with each hint once, and the summary', async () => {
  const { stdout, stderr } = await report({ mode: 'auto' }, eventfulCopy);
  expect(stdout).toBe('');
  expect(stderr).toBe(
    'tsh cp: odd\\033[2J\ntsh cp: connection reset; reconnecting in 1.5 s (attempt 1)\ntsh cp: reconnected\n' +
      `${failureText}Copied 3 files, 8.0 MiB in 2.0 s (4.0 MiB/s); 1 skipped; 2 failed\n`,
  );
});

test('quiet leaves only the errors, and verbose names each file', async () => {
  expect(await report({ mode: 'quiet' }, eventfulCopy)).toMatchObject({ stdout: '', stderr: failureText });
  const { stderr } = await report({ mode: 'auto', verbose: true }, eventfulCopy);
  expect(stderr).toContain('tsh cp: copied "a\\033" to "far:b" (2.0 KiB)\n');
});

test('when nothing but a failure happened, its line is all', async () => {
  const failures = [{ path: 'x', error: new TshError('open "x": permission denied') }];
  const { stderr } = await report({ mode: 'auto' }, (transfer) => transfer.finish({ filesCopied: 0, failures }));
  expect(stderr).toBe('tsh cp: open "x": permission denied\n');
});

test('a copy of no bytes in no time has no rate', async () => {
  const { stderr } = await report({ mode: 'auto' }, (transfer) => transfer.finish({ bytesSent: 0, elapsedMs: 0 }));
  expect(stderr).toBe('Copied 3 files, 0 B in 0.0 ms\n');
});

test('a dry run lists its files on stdout', async () => {
  const result = await report({ mode: 'auto' }, (transfer) => {
    transfer.emit(file('planned'));
    transfer.finish({ filesCopied: 0 });
  });
  expect(result).toMatchObject({ stdout: 'a\\033 -> far:b\n', stderr: 'Would copy 1 file, 2.0 KiB\n' });
});

test('when the whole copy fails, the files that had failed are named and the error is passed on', async () => {
  const lost = new ConnectionLostError('connection lost');
  const play = (transfer) => {
    for (const path of ['x', 'y']) transfer.emit({ type: 'failure', ...full(path) });
    transfer.fail(lost);
  };
  expect(await report({ mode: 'auto' }, play)).toMatchObject({ stderr: failureText, error: lost });
});

test('--json gets an event a line, with the documented fields', async () => {
  vi.useFakeTimers();
  const { events, stderr } = await report({ mode: 'json' }, (transfer) => {
    transfer.state.elapsedMs += 2000;
    transfer.state.bytesSent += 200 * 2 ** 20;
    vi.advanceTimersByTime(1000);
    eventfulCopy(transfer);
  });
  expect(stderr).toBe(failureText);
  expect(events()).toEqual([
    {
      event: 'progress',
      phase: 'copying',
      elapsedMs: 5000,
      totalKnown: true,
      bytesTotal: 419_430_400,
      bytesDone: 104_857_600,
      bytesSent: 314_572_800,
      filesTotal: 2000,
      filesDone: 1200,
      filesFailed: 0,
      bytesPerSecond: 104_857_600,
      remainingMs: 3000,
      bottleneck: 'link',
      link: { rttMs: 150, connections: 4, requestsInFlight: 50, requestSize: 261_120, bytesInFlight: 13_056_000 },
    },
    { event: 'file', source: 'a\x1b', target: 'far:b', size: 2048, outcome: 'copied' },
    { event: 'warning', message: 'odd\x1b[2J' },
    { event: 'reconnecting', attempt: 1, delayMs: 1500, reason: 'connection reset' },
    { event: 'reconnected' },
    { event: 'failure', path: 'x', message: 'write "x": no space left', hint: 'Free some.' },
    { event: 'failure', path: 'y', message: 'write "y": no space left', hint: 'Free some.' },
    {
      event: 'summary',
      filesCopied: 3,
      filesSkipped: 1,
      filesFailed: 2,
      bytesTotal: 8_388_608,
      bytesSent: 8_388_608,
      elapsedMs: 2000,
    },
  ]);
});

test('the time that a link was down does not count against the time left', () => {
  const transfer = fakeTransfer();
  const progress = new Progress(transfer);
  const after = (ms, mib) => {
    transfer.state.elapsedMs += ms;
    transfer.state.bytesSent += mib * 2 ** 20;
    return progress.sample().msLeft;
  };
  after(0, 0);
  expect(after(2000, 200)).toBe(3000);
  after(8000, 0);
  transfer.emit({ type: 'reconnected' });
  after(0, 0);
  expect(after(1000, 100)).toBe(3000);
});

test('before the login, --json does not call a total of nothing known', async () => {
  vi.useFakeTimers();
  const { events } = await report({ mode: 'json' }, (transfer) => {
    transfer.state.phase = 'connecting';
    vi.advanceTimersByTime(1000);
    transfer.finish();
  });
  expect(events()[0]).toMatchObject({ event: 'progress', totalKnown: false });
});
