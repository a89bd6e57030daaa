import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TSH } from '../../test/support/process.js';
import { measure, medians, report, startLink } from '../harness.js';

const numbers = (count) => Array.from({ length: count }, (_, i) => i + 1);
const lines = (values) => `${values.join('\n')}\n`;

/** Nodes n1, n2... are one sshd at 50 ms. Each timer checks the output, and includes start-up and logins. */
async function startNodes(count) {
  const { sshd, client } = await startLink({ rttMs: 50, settings: ['MaxStartups 200'] });
  const names = numbers(count).map((n) => `n${n}`);
  for (const name of names) sshd.addHost(name, sshd.port);
  const ssh = join(sshd.folder, 'ssh');
  writeFileSync(ssh, `#!/bin/sh\nexec /usr/bin/ssh -F ${sshd.config} "$@"\n`, { mode: 0o755 });
  const timed = async (words, input, expected) => {
    const result = await measure([...client, ...words], { input, env: { PATH: `${sshd.folder}:${process.env.PATH}` } });
    if (result.stdout !== expected) throw new Error(`${words.join(' ')} gave the wrong output`);
    return result;
  };
  return {
    names,
    tsh: (command, words, ...rest) => timed([TSH, 'dist', command, '-F', sshd.config, ...words], ...rest),
    parallel: (words, ...rest) => timed(['parallel', '--will-cite', ...words], ...rest),
  };
}

export default {
  async shell({ runs }) {
    const { tsh, parallel } = await startNodes(1);
    const input = lines(numbers(200));
    const rates = await medians(runs, {
      tsh: async () => 200 / (await tsh('map', ['-H', 'n1', '-j', '8', 'echo {}'], input, input)).seconds,
      'parallel -M': async () => 200 / (await parallel(['-M', '-k', '-S', '8/n1', 'echo {}'], input, input)).seconds,
    });
    report('200 trivial shell jobs, `-j 8`', rates, 'jobs/s', { result: rates.tsh / rates['parallel -M'], atLeast: 5 });
  },

  async calls({ runs }) {
    const { tsh } = await startNodes(1);
    const items = numbers(1_000_000);
    const [input, expected] = [lines(items), lines(items.map((x) => x * x))];
    let peak = 0;
    const rates = await medians(runs, {
      async tsh() {
        const { seconds, peakMB } = await tsh('map', ['-H', 'n1', '--js', 'x => x * x'], input, expected);
        peak = Math.max(peak, peakMB);
        return items.length / seconds;
      },
    });
    report('1,000,000 trivial calls', rates, 'calls/s', { result: rates.tsh, as: 'calls/s', atLeast: 50_000 });
    report('the same, peak memory', { tsh: peak }, 'MB', { result: peak, as: 'MB', atMost: 300 });
  },

  async scaling({ runs }) {
    const { tsh } = await startNodes(2);
    const source = 'x => { let h = 1; for (let i = 0; i < 5e7; i++) h = Math.imul(h, 31) ^ i; return h ? x : 0 }';
    const input = lines(numbers(300));
    const rate = (nodes) => async () =>
      300 / (await tsh('map', ['-H', nodes, '-j', '1', '--js', source], input, input)).seconds;
    const rates = await medians(runs, { 'one node': rate('n1'), two: rate('n1,n2') });
    report('300 CPU-bound calls, `-j 1`', rates, 'calls/s', { result: rates.two / rates['one node'], atLeast: 1.8 });
  },

  async fleet({ runs }) {
    const { names, tsh, parallel } = await startNodes(100);
    const seconds = await medians(runs, {
      tsh: async () => (await tsh('run', ['-H', 'n[1-100]', 'true'], '', '')).seconds,
      'parallel --nonall': async () =>
        (await parallel(['--nonall', '-j0', '-S', names.join(), 'true'], '', '')).seconds,
    });
    report('`run true` on 100 nodes', seconds, 's', { result: seconds['parallel --nonall'] / seconds.tsh, atLeast: 1 });
  },
};
