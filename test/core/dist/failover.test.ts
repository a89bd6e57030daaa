import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { machineNamed } from '../../../src/core/dist/destinations.js';
import { probeAll } from '../../../src/core/dist/probe.js';
import { must, startTsh, tsh } from '../../support/process.js';
import { scratchFolder } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { executorOn, killSshd, launch, ledger, numbers, shell, startBareSshd } from './support/jobs.js';

describe.concurrent('real nodes', () => {
  test("with one killed, one cut off and one without Node, the output equals a local run's", async ({ expect }) => {
    const servers = await Promise.all([startSshd(), startSshd(), startBareSshd()]);
    const [doomed, far, bare] = servers;
    doomed.addHost('doomed', doomed.port);
    bare.addHost('bare', bare.port);
    const link = await far.addLink('far', { rttMs: 20 });
    const [config, gate] = ['config', 'gate'].map((name) => join(scratchFolder(), name));
    writeFileSync(config, servers.map((server) => `Include ${server.config}\n`).join(''));
    const held = ledger();
    const source = `async (x) => {
      if (x > 100 && !fs.existsSync('${gate}')) {
        fs.appendFileSync('${held.path}', process.pid + '\\n');
        await new Promise((wake) => setTimeout(wake, 600000));
      }
      return BigInt(x) ** 9n;
    }`;
    const input = numbers(300).join('\n');
    const run = startTsh(['dist', 'map', '-F', config, '-H', 'doomed,far,bare', '-j1', '--js', source], { input });
    await held.filled(2);
    writeFileSync(gate, '');
    await killSshd(doomed);
    link.cut();
    const [{ status, stdout, stderr }, local] = await Promise.all([
      run.done,
      tsh(['dist', 'map', '-H:', '-j1', '--js', source], { input }),
    ]);
    expect(local.stdout).toBe(
      numbers(300)
        .map((x) => `${BigInt(x) ** 9n}n\n`)
        .join(''),
    );
    expect({ status, stdout }).toEqual({ status: 0, stdout: local.stdout });
    expect(stderr).toContain('bare: Node is not on its PATH');
    expect(stderr).toMatch(/doomed.* will run again/);
    expect(stderr).toContain('far is back');
    await held.allEnded();
  });

  test('a link that goes silent is noticed, and its job runs again', async ({ expect }) => {
    const sshd = await startSshd();
    const link = await sshd.addLink('far');
    writeFileSync(sshd.config, 'Host far\nServerAliveInterval 1\nServerAliveCountMax 3\n', { flag: 'a' });
    const runs = ledger();
    const run = launch(
      executorOn(sshd, 'far'),
      shell(`echo $$ >>${runs.path}; [ $(wc -l <${runs.path}) -gt 1 ] || sleep 600; echo {}`),
      ['a'],
    );
    await runs.filled(1);
    link.silence();
    expect((await run.done).map(({ stdout }) => String(stdout))).toEqual(['a\n']);
    link.cut();
    await runs.allEnded();
  });

  test('an account that may not run commands is down, in its own words', async ({ expect }) => {
    const sshd = await startSshd({ settings: ['ForceCommand internal-sftp'] });
    await expect(launch(executorOn(sshd), shell('true'), [1]).done).rejects.toThrow('sftp connections only');
  });

  test('nodes behind one sshd are all reached, though MaxStartups turns some away', async ({ expect }) => {
    const sshd = await startSshd({ settings: ['MaxStartups 2'] });
    const machines = numbers(3).map(() => machineNamed('near', { configFile: sshd.config }));
    const findings = await probeAll(machines, {});
    expect(findings.map(([, status]) => status.cpus)).toEqual(Array(3).fill(Number(await must('nproc'))));
    expect(sshd.log()).toContain('MaxStartups');
  });
});
