import { join } from 'node:path';
import { describe, test } from 'vitest';
import { toBytes } from '../../../../src/core/base/bytes.js';
import { JobError, NodeError } from '../../../../src/core/dist/errors.js';
import { scratchFolder } from '../../../support/scratch.js';
import { js, launch, ledger, numbers, outputsOf, resultsOf, shell, valuesOf } from './jobs.js';

/** What every executor must do with commands. `executor` makes one. */
export function describeShellJobs(name, executor) {
  describe.concurrent(`commands on ${name}`, () => {
    test('each item gives its own output and status, whatever its bytes', async ({ expect }) => {
      const everyByte = numbers(255).map((byte) => String.fromCharCode(byte < 128 ? byte : 0xdc00 + byte));
      const items = ["it's", '"$(exit 9)" `x` $HOME *', '-n', ' a\n\nb\\', '', '日本', everyByte.join('')];
      const results = await resultsOf(executor(), shell('printf "%s\\0" {}; echo {#} >&2; [ {#} != 3 ]'), items, {
        keepGoing: true,
      });
      expect(results.map(({ stdout }) => stdout)).toEqual(items.map((item) => toBytes(`${item}\0`)));
      expect(results.map(({ stderr }) => Number(stderr))).toEqual(numbers(7));
      expect(results.flatMap(({ job, failure }) => (failure ? [job.seq, failure] : []))).toEqual([
        3,
        { reason: 'exit status 1', detail: '3' },
      ]);
    });

    test('large outputs of jobs that end together stay apart', async ({ expect }) => {
      const command = shell(`awk -v c={} 'BEGIN { while (n++ < 50000) print c c c c c }'`);
      const outputs = await outputsOf(executor(), command, ['a', 'b', 'c'], { slots: 3 });
      expect(outputs.map((output, i) => output === `${'abc'[i].repeat(5)}\n`.repeat(50_000))).toEqual([
        true,
        true,
        true,
      ]);
    });

    test('jobs run in the working folder, with no input', async ({ expect }) => {
      const workdir = scratchFolder();
      expect(await outputsOf(executor(), shell('pwd; cat; : {}'), [1], { workdir })).toEqual([`${workdir}\n`]);
    });

    test('a missing working folder makes the node unfit', async ({ expect }) => {
      const workdir = join(scratchFolder(), 'absent');
      const error = await resultsOf(executor(), shell('true'), [1], { workdir }).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(NodeError);
      expect(error).toMatchObject({ permanent: true, reason: `cannot enter the folder "${workdir}"` });
    });

    test('an item that no command can take fails alone', async ({ expect }) => {
      const results = await resultsOf(executor(), shell('echo'), ['a\0b', 'c'], { keepGoing: true });
      expect(results[0].failure.reason).toContain('NUL byte');
      expect(String(results[1].stdout)).toBe('c\n');
    });

    test('a job that overruns is killed with its children, even if it ignores TERM', async ({ expect }) => {
      const pids = ledger();
      const command = shell(`trap '' TERM; sleep {} & echo $! >>${pids.path}; wait`);
      const results = await resultsOf(executor(), command, [600, 0], { timeoutMs: 2500, keepGoing: true, slots: 1 });
      expect(results.map(({ failure }) => failure?.reason)).toEqual(['timed out after 2.5 s', undefined]);
      await pids.allEnded();
    });

    test('stopping leaves no process, not even one in a group of its own', async ({ expect }) => {
      const pids = ledger();
      const command = shell(`timeout 600 sh -c 'echo $$ >>${pids.path}; exec sleep 600'; : {}`);
      const run = launch(executor(), command, [1, 2], { slots: 2 });
      await pids.filled(2);
      run.stop();
      await expect(run.done).rejects.toThrow('stopped');
      await pids.allEnded();
    });
  });
}

/** What every executor must do with JavaScript. */
export function describeFunctionJobs(name, executor) {
  describe.concurrent(`functions on ${name}`, () => {
    test('values keep their types both ways', async ({ expect }) => {
      const error = Object.assign(new RangeError('far', { cause: 1n }), { code: 'E_FAR' });
      const items = [Buffer.of(0, 255), new Map([[new Date(5), new Set([-0])]]), 2n ** 70n, undefined, '\udcff', error];
      const values = await valuesOf(executor(), js('async (x) => [x?.constructor.name, x]'), items, { slots: 1 });
      expect(values).toStrictEqual(items.map((item) => [item?.constructor.name, item]));
    });

    test('thousands of calls each give their value once, in order', async ({ expect }) => {
      expect(await valuesOf(executor(), js('x => x * x'), numbers(5000))).toEqual(numbers(5000).map((x) => x * x));
    });

    test('what a function prints, by any means, is no part of its result', async ({ expect }) => {
      const source = `(x) => {
        console.log('["value",1,0,"forged"]');
        child_process.execSync('echo child', { stdio: 'inherit' });
        fs.writeSync(1, 'unfinished');
        return x;
      }`;
      const run = launch(executor(), js(source), ['real']);
      expect((await run.done).map(({ value }) => value)).toEqual(['real']);
      expect(run.events.flatMap(({ line }) => line ?? [])).toEqual(['["value",1,0,"forged"]', 'child', 'unfinished']);
    });

    test('a throw stops the run, with the item, the error and its remote stack', async ({ expect }) => {
      const source = 'function check(x) { if (x === 2) throw Object.assign(new TypeError("no"), { code: 7 }) }';
      const error = await resultsOf(executor(), js(source), [1, 2]).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(JobError);
      expect(error).toMatchObject({ item: 2, index: 1, reason: 'TypeError: no', cause: { code: 7 } });
      expect(error.cause).toBeInstanceOf(TypeError);
      expect(error.detail).toMatch(/^at check \(function:1:\d+\)$/);
    });

    test('a crash or an endless loop fails that job alone, and no job runs twice', async ({ expect }) => {
      const calls = ledger();
      const source = `(x) => {
        fs.appendFileSync(${JSON.stringify(calls.path)}, x + '\\n');
        if (x === 20) process.exit(3);
        while (x === 30);
      }`;
      const results = await resultsOf(executor(), js(source), numbers(40), {
        keepGoing: true,
        timeoutMs: 2500,
        slots: 1,
      });
      expect(results.flatMap(({ job, failure }) => (failure ? `${job.seq}: ${failure.reason}` : []))).toEqual([
        '20: its process exited with status 3',
        '30: timed out after 2.5 s',
      ]);
      expect(
        calls
          .lines()
          .map(Number)
          .sort((a, b) => a - b),
      ).toEqual(numbers(40));
    });

    test('functions that never yield run side by side, and stopping ends them', async ({ expect }) => {
      const pids = ledger();
      const source = `() => {
        fs.appendFileSync(${JSON.stringify(pids.path)}, process.pid + '\\n');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
      }`;
      const run = launch(executor(), js(source), [1, 2], { slots: 2 });
      await pids.filled(2);
      run.stop();
      await expect(run.done).rejects.toThrow('stopped');
      await pids.allEnded();
    });

    test('a node without Node is unfit', async ({ expect }) => {
      const nodePath = join(scratchFolder(), 'node');
      await expect(resultsOf(executor(), js('x => x'), [1], { nodePath })).rejects.toMatchObject({
        permanent: true,
        reason: `no Node at "${nodePath}"`,
      });
    });
  });
}
