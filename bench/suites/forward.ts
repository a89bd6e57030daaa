import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { openStream, startTarget } from '../../test/core/forward/support.js';
import { freePort, must, start, TSH, until } from '../../test/support/process.js';
import { listens, median, medians, report, startIperf, startLink } from '../harness.js';

const TOOLS = { tsh: [TSH, 'forward'], ssh: ['ssh', '-N'] };

/** Starts a tool's -L tunnel to a port on the server, runs `work` with the local port, and stops it. */
async function throughTunnel(tool, link, targetPort, work, env = {}) {
  const port = await freePort();
  const spec = `127.0.0.1:${port}:127.0.0.1:${targetPort}`;
  const [command, ...args] = [...link.client, ...TOOLS[tool], '-F', link.sshd.config, '-L', spec, 'near'];
  const tunnel = start(command, args, { env });
  try {
    await until(() => (tool === 'tsh' ? tunnel.stderr().includes('ready') : listens(link.client, port)), tunnel.stderr);
    return await work(port, tunnel);
  } finally {
    tunnel.kill('SIGTERM');
    await tunnel.done;
  }
}

const runAt = (end, words) => must([...end, ...words][0], [...end, ...words].slice(1));

const bothTools = (runs, work) => medians(runs, { tsh: () => work('tsh'), ssh: () => work('ssh') });

/** The rate at iperf3's receiver over five seconds, slow start included. */
function throughput(rttMs, way, atLeast) {
  return async ({ runs }) => {
    const link = await startLink({ rttMs });
    const figures = await bothTools(runs, async (tool) => {
      const target = await startIperf(link.server, '127.0.0.1');
      return throughTunnel(tool, link, target, async (port) => {
        const client = [
          'iperf3',
          '-J',
          '-c',
          '127.0.0.1',
          '-p',
          `${port}`,
          '-t',
          '5',
          ...(way === 'download' ? ['-R'] : []),
        ];
        return JSON.parse(await runAt(link.client, client)).end.sum_received.bits_per_second / 1e6;
      });
    });
    const work = `iperf3, ${rttMs ? `${rttMs} ms` : 'loopback'}, ${way}`;
    report(work, figures, 'Mbit/s', { result: figures.tsh / figures.ssh, as: "× ssh's rate", atLeast });
  };
}

async function echoMs(port) {
  const socket = await openStream(port);
  const times = [];
  while (times.length < 3000) {
    const began = performance.now();
    socket.write('.');
    await once(socket, 'data');
    times.push(performance.now() - began);
  }
  socket.destroy();
  return median(times);
}

/** Loaded into tsh, so that it can be asked what memory is still in use once the garbage is gone. */
const MEMORY_PROBE = `process.on('SIGUSR2', () => {
  gc(); gc();
  const { heapUsed, external } = process.memoryUsage();
  console.log('live', heapUsed + external);
})`;

async function leftBehind(port, tunnel, target) {
  const { pid } = tunnel.child;
  const descriptors = () => readdirSync(`/proc/${pid}/fd`).length;
  const holdings = async () => {
    await until(() => target.sockets.size === 0);
    // The last closes may still be on their way.
    await new Promise((resolve) => setTimeout(resolve, 500));
    const told = tunnel.stdout().length;
    process.kill(pid, 'SIGUSR2');
    const [, live] = await until(() => /live (\d+)\n/.exec(tunnel.stdout().slice(told)));
    const [, resident] = /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'));
    return { descriptors: descriptors(), liveMB: live / 1e6, residentMB: (resident * 1024) / 1e6 };
  };
  const finish = async (socket) => {
    const answer = once(socket, 'data');
    socket.write('!');
    if (String(await answer) !== '!') throw new Error('a wrong answer');
    await once(socket.end(), 'close');
  };
  const inARow = async (count) => {
    for (let done = 0; done < count; done++) await finish(await openStream(port));
  };
  const atOnce = async (count) => {
    const sockets = await Promise.all(Array.from({ length: count }, () => openStream(port)));
    await Promise.all(sockets.map(finish));
  };

  // Compiled code is no leak, so the first measurement comes after some use.
  await inARow(1000);
  for (const [work, load] of [
    ['1,000 connections at once', () => atOnce(1000)],
    ['20,000 connections in a row', () => inARow(20_000)],
  ]) {
    const before = await holdings();
    await load();
    const after = await holdings();
    const compare = (what, key, unit, atMost) =>
      report(`${work}: ${what}`, { before: before[key], after: after[key] }, unit, {
        result: after[key] - before[key],
        as: `${unit} more`,
        atMost,
      });
    compare('descriptors', 'descriptors', 'open', 0);
    compare('live memory', 'liveMB', 'MB', 1);
    compare('resident memory', 'residentMB', 'MB', undefined);
  }
}

export default {
  '50ms-download': throughput(50, 'download', 1.3),
  '50ms-upload': throughput(50, 'upload', 0.95),
  'loopback-download': throughput(0, 'download', 0.7),
  'loopback-upload': throughput(0, 'upload', 0.7),

  async echo({ runs }) {
    const [link, target] = await Promise.all([startLink(), startTarget()]);
    const figures = await bothTools(runs, (tool) => throughTunnel(tool, link, target.port, echoMs));
    report('a one-byte echo, loopback', figures, 'ms', {
      result: figures.tsh - figures.ssh,
      as: 'ms more',
      atMost: 0.5,
    });
  },

  async leaks() {
    const [link, target] = await Promise.all([startLink(), startTarget()]);
    const NODE_OPTIONS = `--expose-gc --import=data:text/javascript,${encodeURIComponent(MEMORY_PROBE)}`;
    await throughTunnel('tsh', link, target.port, (port, tunnel) => leftBehind(port, tunnel, target), { NODE_OPTIONS });
  },
};
