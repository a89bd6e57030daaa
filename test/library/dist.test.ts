import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import * as dist from '../../src/index.js';
import { freePort } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';

const sshd = await startSshd({ settings: ['MaxStartups 100'] });
sshd.addHost('gone', await freePort());
const [near, here, gone] = dist.makeNodes('near,:,gone', { login: { configFile: sshd.config }, slots: 1 });

describe.concurrent('the library', () => {
  test('a node tells its status, or rejects with a NodeError', async ({ expect }) => {
    const status = await near.status();
    expect(status).toMatchObject({ cpus: availableParallelism(), system: expect.stringContaining('Linux') });
    expect([status.load.length, status.nodeVersion[0]]).toEqual([3, 'v']);
    await expect(gone.status()).rejects.toBeInstanceOf(dist.NodeError);
  });

  test('withSsh calls a function on the node, with arguments, and passes on what it prints', async ({ expect }) => {
    const printed = [];
    const code = (a, b) => {
      console.error('hello');
      return [a + b, process.env.HOME];
    };
    expect(await dist.withSsh(near, code, [1n, 2n], { onPrint: (...line) => printed.push(line) })).toEqual([
      3n,
      sshd.home,
    ]);
    expect(printed).toEqual([['hello', 'near']]);
  });

  test('distribute gives values in order, from source, functions and methods', async ({ expect }) => {
    const { method } = {
      method() {
        return 3;
      },
    };
    expect(await dist.distribute([here, gone], ['1', async () => 2, method])).toEqual([1, 2, 3]);
  });

  test('distMap runs a TypeScript module with its imports, and its stacks name the source', async ({ expect }) => {
    const folder = writeFiles(scratchFolder(), {
      'work.ts':
        "import { half } from './lib/half';\nconst one = await 1;\nexport default (x: number) => half(x) + one;",
      'lib/half.ts':
        "import { sep } from 'path';\n\nexport function half(x: number) {\n  if (x % 2) throw new Error(sep);\n  return x / 2;\n}",
    });
    const module = join(folder, 'work.ts');
    async function* items() {
      yield* [2, 4];
    }
    expect(await dist.distMap([near], { module }, items())).toEqual([2, 3]);
    const error = await dist.distMap([here], { module }, [3]).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(dist.JobError);
    expect(error.detail).toMatch(/^at half \(.*lib\/half\.ts:4:\d+\)\nat .*work\.ts:3:/);
  });

  test('an evaluator keeps its state through errors, and says so when it is lost', async ({ expect }) => {
    const evaluator = await dist.openEvaluator(near);
    await evaluator.eval('let total = 1; function add(x) { return total += x }');
    await expect(evaluator.eval('missing')).rejects.toBeInstanceOf(dist.JobError);
    expect(await Promise.all([evaluator.eval('add(2)'), evaluator.eval((x) => add(x), [4])])).toEqual([3, 7]);
    await expect(evaluator.eval('process.exit(1)')).rejects.toBeInstanceOf(dist.JobError);
    await expect(evaluator.eval('total')).rejects.toThrow('near: its state is lost');
    await evaluator.close();
  });

  test('an aborted call ends its evaluator, and the signal of the start does not', async ({ expect }) => {
    const [start, call] = [new AbortController(), new AbortController()];
    const evaluator = await dist.openEvaluator(here, { signal: start.signal });
    start.abort(new Error('too late'));
    expect(await evaluator.eval('1')).toBe(1);
    const waiting = evaluator.eval('new Promise(() => {})', [], { signal: call.signal });
    call.abort(new Error('enough'));
    await expect(waiting).rejects.toThrow('enough');
    await expect(evaluator.eval('1')).rejects.toThrow('its state is lost');
    await expect(dist.openEvaluator(here, { signal: start.signal })).rejects.toBe(start.signal.reason);
  });

  test('what onPrint throws stops the call, and is not taken for a lost node', async ({ expect }) => {
    const mine = new Error('mine');
    const onPrint = () => {
      throw mine;
    };
    await expect(dist.distMap([here], (x) => console.log(x), [1], { onPrint })).rejects.toBe(mine);
  });

  test('a job that is assigned to an unreachable node can be moved and handed out again', async ({ expect }) => {
    const [first, second] = dist.assignMap([gone, here], (x) => -x, [1, 2, 3]);
    await expect(dist.handOutJob(first)).rejects.toBeInstanceOf(dist.NodeError);
    expect(await dist.handOutJob(dist.moveJob(first, here))).toEqual([-1, -2]);
    expect([first.node, second.node, second.items]).toEqual([gone, here, [3]]);
    expect(await Promise.all(dist.assignEval([here, gone], ['6 * 7']).map((job) => dist.handOutJob(job)))).toEqual([
      [42],
    ]);
  });

  test('split makes nearly equal parts, and bad arguments are refused', async ({ expect }) => {
    expect(dist.split([...'abcde'], 3).map((part) => part.join(''))).toEqual(['ab', 'cd', 'e']);
    expect(() => dist.split([1], 0)).toThrow('count takes a whole number from 1');
    expect(() => dist.makeNode(':', { slots: 0 })).toThrow('slots takes a whole number');
    await expect(dist.distMap([], 'x => x', [1])).rejects.toThrow('no node');
  });
});
