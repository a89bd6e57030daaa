import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { localMachine } from '../../../src/core/dist/machine.js';
import { slurmExecutor } from '../../../src/core/dist/slurm/executor.js';
import { must, startTsh, tsh, until } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSlurm } from '../../support/slurm.js';
import { startSshd } from '../../support/sshd.js';
import { describeFunctionJobs, describeShellJobs } from './support/conformance.js';
import { launch, ledger, numbers, outputsOf, resultsOf, shell } from './support/jobs.js';

const slurm = await startSlurm({ cpus: 8, settings: ['MaxArraySize=4'] });
const cluster = (options = {}, env = {}) =>
  slurmExecutor(localMachine({ ...process.env, ...slurm.env, ...env }), { spool: scratchFolder(), ...options });
const queued = (name, format = '%i') => slurm.ask('squeue', '-hr', '-n', name, '-o', format);

/** A PATH on which `command` first runs `script`. */
async function wrapping(command, script) {
  const bin = writeFiles(scratchFolder(), { [command]: `#!/bin/sh\n${script}\nexec /usr/bin/${command} "$@"\n` });
  await must('chmod', ['+x', join(bin, command)]);
  return { PATH: `${bin}:${process.env.PATH}` };
}

describeShellJobs('Slurm', cluster);
describeFunctionJobs('Slurm', cluster);

describe.concurrent('Slurm', () => {
  test("arrays stay within the cluster's limit, and the controller is asked at most once a second", async ({
    expect,
  }) => {
    const polls = ledger();
    const executor = cluster({ batch: 1 }, await wrapping('squeue', `echo >>${polls.path}`));
    const began = performance.now();
    const results = await resultsOf(executor, shell('echo $SLURM_ARRAY_TASK_COUNT $SLURMD_NODENAME {}'), numbers(6));
    expect(results.map(({ stdout }) => String(stdout))).toEqual(
      results.map(({ node }, i) => expect.stringMatching(`^${i < 4 ? 4 : 2} ${node} ${i + 1}\n$`)),
    );
    expect(polls.lines().length).toBeLessThanOrEqual(Math.ceil((performance.now() - began) / 1000));
  });

  test("arrays shrink to fit a site's limit on submitted jobs", async ({ expect }) => {
    const refuse = 'case $* in *--array=0-[23]*) echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1 ;; esac';
    const executor = cluster({}, await wrapping('sbatch', refuse));
    expect(await outputsOf(executor, shell('echo'), numbers(4))).toEqual(['1\n', '2\n', '3\n', '4\n']);
  });

  test('a task that Slurm requeues gives its result once', async ({ expect }) => {
    const runs = ledger();
    const command = shell(`echo >>${runs.path}; [ -n "$SLURM_RESTART_COUNT" ] || sleep 600; echo {}`);
    const run = launch(cluster({ sbatch: '-J requeued' }), command, ['a']);
    await runs.filled(1);
    const [id] = await queued('requeued');
    await slurm.ask('scontrol', 'requeue', id);
    await until(async () => (await queued('requeued', '%T'))[0] === 'PENDING');
    // Slurm would hold it back for two minutes. slurmd refuses it in the second in which it revoked the first run.
    await slurm.ask('scontrol', 'update', `JobId=${id}`, 'StartTime=now+2');
    expect((await run.done).map(({ stdout }) => String(stdout))).toEqual(['a\n']);
    expect(runs.lines()).toHaveLength(2);
  });

  test('tasks that somebody cancels, running or pending, fail with that as the reason', async ({ expect }) => {
    const runs = ledger();
    const running = launch(cluster({ sbatch: '-J doomed' }), shell(`echo >>${runs.path}; sleep`), [600], {
      keepGoing: true,
    });
    const pending = launch(cluster({ sbatch: '-J doomed --hold' }), shell('true'), [1, 2], { keepGoing: true });
    await runs.filled(1);
    await until(() => pending.distribution.snapshot().nodes[0].note === '2 tasks pending (JobHeldUser)');
    await slurm.ask('scancel', '-n', 'doomed');
    const reasons = [...(await running.done), ...(await pending.done)].map(({ failure }) => failure.reason);
    expect(reasons).toEqual(Array(3).fill(expect.stringMatching(/^Slurm task \d+_\d ended as CANCELLED$/)));
  });

  test("sbatch's refusal is the error", async ({ expect }) => {
    await expect(resultsOf(cluster({ sbatch: '-p absent' }), shell('true'), [1])).rejects.toThrow(/invalid partition/);
    await expect(resultsOf(cluster({ sbatch: "--comment 'open" }), shell('true'), [1])).rejects.toThrow(/quot/i);
    expect(() => cluster({ sbatch: '-t 5 --array=1-9' })).toThrow('sbatch cannot be given --array');
  });

  test('eval submits through a login node, with the arguments for sbatch', async ({ expect }) => {
    const sshd = await startSshd({
      settings: [`ForceCommand cd; export SLURM_CONF=${slurm.env.SLURM_CONF}; eval "$SSH_ORIGINAL_COMMAND"`],
    });
    const flags = ['--slurm', '-F', sshd.config, '--via', 'near', '--sbatch', "-J 'two words' -w n2"];
    const done = await tsh(['dist', 'eval', ...flags, 'process.env.SLURM_JOB_NAME', 'process.env.SLURMD_NODENAME']);
    expect(done).toMatchObject({ status: 0, stdout: 'two words\nn2\n', stderr: '' });
    expect(readdirSync(sshd.home)).toEqual([]);
  });

  test.for(['SIGINT', 'SIGKILL'])('%s cancels the array and removes its files', async (signal, { expect }) => {
    const [pids, cwd] = [ledger(), scratchFolder()];
    const words = ['dist', 'map', '--slurm', '--sbatch', `-J ${signal}`, `echo $$ >>${pids.path}; exec sleep {}`];
    const run = startTsh(words, { input: '600\n600\n', env: slurm.env, cwd });
    await pids.filled(1);
    run.kill(signal);
    expect((await run.done).status).toBe(signal === 'SIGINT' ? 130 : null);
    await pids.allEnded();
    await until(async () => (await queued(signal)).length === 0 && readdirSync(cwd).length === 0);
  });
});
