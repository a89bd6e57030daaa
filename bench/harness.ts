import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { freePort, must, run, start, until } from '../test/support/process.js';
import { onCleanUp, scratchFolder } from '../test/support/scratch.js';
import { startSshd } from '../test/support/sshd.js';

/** A folder in memory, so that no disk is measured. */
export const memoryFolder = () => scratchFolder('/dev/shm');

export const randomFile = (path, mebibytes) =>
  must('sh', [
    '-c',
    `openssl enc -aes-128-ctr -pbkdf2 -k "$$" </dev/zero 2>/dev/null | head -c ${mebibytes}M >"$0"`,
    path,
  ]);

let wires = 0;

/**
 * An sshd, `-F link.sshd.config near`, on loopback (rttMs 0) or behind real delayed packets (needs root).
 * `link.client` and `link.server` are the words that run a command at either end.
 */
export async function startLink({ rttMs = 0, mbit = 1000, lossPercent = 0, settings = [] } = {}) {
  if (rttMs === 0)
    return { sshd: await startSshd({ settings, clientSettings: [] }), client: [], server: [], address: '127.0.0.1' };
  const namespaces = ['client', 'server'].map((end) => `tsh-${process.pid}-${wires++}-${end}`);
  for (const namespace of namespaces) {
    await must('ip', ['netns', 'add', namespace]);
    onCleanUp(async () => {
      // An sshd session leaves its server's process group, and never hears of a close that was still on the wire.
      // It would hold our end of its stderr open, and so keep the benchmark from exiting.
      const left = (await must('ip', ['netns', 'pids', namespace])).split('\n').filter(Boolean);
      if (left.length > 0) await run('kill', ['-KILL', ...left]);
      await must('ip', ['netns', 'del', namespace]);
    });
  }
  const wire = start(resolve('bench/wire.py'), [...namespaces, ...[rttMs, mbit, lossPercent].map(String)]);
  await until(() => wire.stdout().includes('up'), wire.stderr);
  const [client, server] = namespaces.map((namespace) => ['ip', 'netns', 'exec', namespace]);
  const address = '192.0.2.2';
  return { sshd: await startSshd({ settings, clientSettings: [], address, prefix: server }), client, server, address };
}

/** Whether something listens on a port, at the end of a link that the words in `end` lead to. */
export async function listens(end, port) {
  const [command, ...args] = [...end, 'ss', '-Hltn', `sport = ${port}`];
  return (await must(command, args)) !== '';
}

/** An iperf3 server at one end of a link. Returns its port. */
export async function startIperf(end, address) {
  const port = await freePort();
  const [command, ...args] = [...end, 'iperf3', '-s', '-B', address, '-p', `${port}`];
  start(command, args);
  await until(() => listens(end, port));
  return port;
}

/** Runs a command that must succeed: its wall time, the peak memory of its largest process, and its output. */
export async function measure(words, options = {}) {
  const report = join(scratchFolder(), 'time');
  const began = performance.now();
  const stdout = await must('/usr/bin/time', ['-f', '%M', '-o', report, ...words], options);
  const seconds = (performance.now() - began) / 1000;
  return { seconds, peakMB: (Number(readFileSync(report, 'utf8')) * 1024) / 1e6, stdout };
}

/** The peak memory so far of a process that is still running. */
export function peakMB(pid) {
  return (Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Runs the contenders in turn, `runs` times over. Each returns one figure; the result has each one's median. */
export async function medians(runs, contenders) {
  const figures = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let run = 0; run < runs; run++) {
    for (const [name, contender] of Object.entries(contenders)) figures[name].push(await contender());
  }
  return Object.fromEntries(Object.entries(figures).map(([name, values]) => [name, median(values)]));
}

/** The CPUs' time so far, and how much of it a virtual machine's host gave to others. See proc_stat(5). */
function cpuTicks() {
  const ticks = readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  return { all: ticks.reduce((sum, count) => sum + count), stolen: ticks[7] };
}

let ticksBefore = cpuTicks();
let stolenShare = 0;

/** A warning for figures measured since the last row. Rows that are printed together share it. */
function disturbance() {
  const now = cpuTicks();
  if (now.all - ticksBefore.all > 100) {
    stolenShare = (now.stolen - ticksBefore.stolen) / (now.all - ticksBefore.all);
    ticksBefore = now;
  }
  return stolenShare > 0.03 ? ` (disturbed: the host took ${Math.round(100 * stolenShare)}% of the CPU time)` : '';
}

const rounded = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

/** Prints a row of a Markdown table: the work, everyone's figures, the result, and the target if there is one. */
export function report(
  work,
  figures,
  unit,
  { result = undefined, as = '×', atLeast = undefined, atMost = undefined } = {},
) {
  const shown = Object.entries(figures).map(([name, value]) => `${name} ${rounded(value)} ${unit}`);
  const verdict = result >= (atLeast ?? -Infinity) && result <= (atMost ?? Infinity) ? 'met' : '**missed**';
  const bound = atLeast === undefined ? atMost !== undefined && `≤ ${atMost}` : `≥ ${atLeast}`;
  const outcome = result === undefined ? '' : `${rounded(result)} ${as}`;
  console.log(
    `| ${work} | ${shown.join(', ')}${disturbance()} | ${outcome} | ${bound ? `${bound}: ${verdict}` : ''} |`,
  );
}
