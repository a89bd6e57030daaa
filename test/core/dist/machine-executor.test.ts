import { readdirSync } from 'node:fs';
import { describe, test } from 'vitest';
import { localMachine } from '../../../src/core/dist/machine.js';
import { machineExecutor } from '../../../src/core/dist/machine-executor.js';
import { must, until } from '../../support/process.js';
import { scratchFolder } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { describeFunctionJobs, describeShellJobs } from './support/conformance.js';
import {
  executorOn,
  isRunning,
  js,
  launch,
  ledger,
  numbers,
  outputsOf,
  resultsOf,
  shell,
  startBareSshd,
  valuesOf,
} from './support/jobs.js';

const chatty = `ForceCommand printf 'Welcome\\nno line break'; echo careful >&2; eval "$SSH_ORIGINAL_COMMAND"`;
const [sshd, bare] = await Promise.all([
  startSshd({ settings: ['MaxSessions 1', 'MaxStartups 100', chatty] }),
  startBareSshd(),
]);
const here = (env = {}) => machineExecutor(localMachine({ ...process.env, ...env }));

describeShellJobs('this machine', here);
describeFunctionJobs('this machine', here);
describeShellJobs('a node with MaxSessions 1 and a login script that prints', () => executorOn(sshd));
describeFunctionJobs('a node with MaxSessions 1 and a login script that prints', () => executorOn(sshd));
describeShellJobs('a node whose sh is bash, without ps or setsid', () => executorOn(bare));

describe.concurrent('a worker', () => {
  test('runs no more jobs at once than it has slots', async ({ expect }) => {
    const steps = ledger();
    await resultsOf(here(), shell(`echo 1 >>${steps.path}; sleep 0.0{}; echo -1 >>${steps.path}`), numbers(20), {
      slots: 3,
    });
    const depths = steps.lines().map((_, i, all) => all.slice(0, i + 1).reduce((sum, step) => sum + Number(step), 0));
    expect(depths).toHaveLength(40);
    expect(Math.max(...depths)).toBeLessThanOrEqual(3);
  });

  test('removes its temporary files, and lets what a finished job started live on', async ({ expect }) => {
    const TMPDIR = scratchFolder();
    const [pid] = await outputsOf(here({ TMPDIR }), shell('sleep {} & echo $!'), [60]);
    await until(() => readdirSync(TMPDIR).length === 0);
    expect(isRunning(Number(pid))).toBe(true);
    process.kill(Number(pid));
  });

  test('leaves none of its own processes when it is stopped amid short jobs', async ({ expect }) => {
    const slots = ledger();
    const run = launch(here(), shell(`echo $PPID >>${slots.path}; echo`), numbers(10_000), {
      slots: 8,
      timeoutMs: 600_000 + process.pid,
    });
    await slots.filled(40);
    run.stop();
    await expect(run.done).rejects.toThrow('stopped');
    await slots.allEnded();
    await until(async () => !(await must('ps', ['-eo', 'args'])).includes(`sleep ${(600_000 + process.pid) / 1000}\n`));
  });

  test("outlives a job's `kill 0`", async ({ expect }) => {
    const run = launch(here(), shell('[ {} = 2 ] || kill 0'), [1, 2], { keepGoing: true, slots: 1 });
    expect((await run.done).map(({ failure }) => failure?.reason)).toEqual(['exit status 143', undefined]);
  });

  for (const [kind, task] of [
    [
      'commands',
      (path) => shell(`[ {} -lt 100 ] || { echo >>${path}; until [ $(wc -l <${path}) -ge 4 ]; do sleep 0.1; done; }`),
    ],
    [
      'functions',
      (path) =>
        js(`async (x) => {
      if (x < 100) return;
      fs.appendFileSync('${path}', '\\n');
      while (fs.statSync('${path}').size < 4) await timers.promises.setTimeout(50);
    }`),
    ],
  ]) {
    test(`gives up slow ${kind} that were queued behind fast ones to a node that is idle`, async ({ expect }) => {
      // The last four end only when all four run at once, which needs the late node's slots.
      const slow = ledger();
      const early = here();
      const late = {
        name: 'late',
        start: (...args) => slow.filled(1).then(() => here().start({ ...args[0], slots: 3 }, args[1])),
      };
      const run = launch([early, late], task(slow.path), numbers(103), { slots: 1 });
      expect(await run.done).toHaveLength(103);
      expect(slow.lines()).toHaveLength(4);
    });
  }

  test('fails a job whose value cannot be sent, or that throws from a callback or throws no Error', async ({
    expect,
  }) => {
    const sources = ['() => 1', 'new Promise(() => setTimeout(() => { throw new Error("later") }))', 'throw "word"'];
    const results = await resultsOf(here(), { kind: 'script' }, sources, { keepGoing: true, slots: 1 });
    expect(results.map(({ failure }) => failure.reason)).toEqual([
      'TypeError: a function cannot be sent between machines',
      'Error: later',
      'threw word',
    ]);
  });

  test('evaluates object literals, statements, await and import, each in a scope of its own', async ({ expect }) => {
    const sources = [
      '{ a: 1 }',
      'const x = 2; x',
      'const x = 3; x // note',
      'await 4',
      '(await import("node:path")).sep',
    ];
    expect(await valuesOf(here(), { kind: 'script' }, sources, { slots: 1 })).toEqual([{ a: 1 }, 2, 3, 4, '/']);
  });

  test('carries a value of many megabytes', async ({ expect }) => {
    const bytes = Buffer.alloc(5_000_000, 'é');
    expect(bytes.equals((await valuesOf(here(), js('x => x'), [bytes]))[0])).toBe(true);
  });
});
