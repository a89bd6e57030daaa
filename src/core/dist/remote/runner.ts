import type { Call, Task } from '../executor.js';
import type { Codec } from './codec.js';
import type { OnLines } from './lines.js';

/**
 * A process that runs one job at a time. Descriptor 3 brings a line for the task, then a line for each batch.
 * Each result is written to descriptor 4 before the next job begins, so that a crash or a hang has one suspect.
 */
export function runJobs(load: NodeJS.Require, onLines: OnLines, codec: Codec): void {
  type Callable = (...args: unknown[]) => unknown;
  const { writeSync } = load('fs') as typeof import('node:fs');
  const { Socket } = load('net') as typeof import('node:net');
  const { inspect } = load('util') as typeof import('node:util');
  const vm = load('vm') as typeof import('node:vm');
  const LARGEST_RESULT = 256 * 2 ** 20;
  // biome-ignore lint/security/noGlobalEval: running the user's own code is the job
  const evaluateGlobally = globalThis.eval;
  let perform: Callable | undefined;
  let failCurrentJob: ((error: unknown) => void) | undefined;

  const reply = (line: string): void => {
    let written = writeSync(4, `${line}\n`);
    while (written <= Buffer.byteLength(line)) written += writeSync(4, Buffer.from(`${line}\n`).subarray(written));
  };

  const compiles = (source: string): boolean => {
    try {
      return Boolean(new vm.Script(source));
    } catch {
      return false;
    }
  };

  function toFunction(source: string): Callable {
    const asExpression = `(${source}\n)`;
    // A method prints as `name(x) {}`, which is no expression.
    const code = compiles(asExpression) ? asExpression : `Object.values({${source}\n})[0]`;
    const value = evaluateGlobally(`${code}\n//# sourceURL=function`);
    if (typeof value !== 'function') throw new TypeError(`${source} is not a function`);
    return value;
  }

  function evaluate(source: string, keepState: boolean): unknown {
    const forms = [source, `(async()=>(${source}\n))()`, `(async()=>{${source}\n})()`];
    if (/^\s*\{/.test(source)) forms.unshift(`(${source}\n)`);
    const code = forms.find(compiles) ?? source;
    // What a script declares with let or const outlives it; what eval declares does not.
    if (!keepState) return evaluateGlobally(`${code}\n//# sourceURL=expression`);
    const importModuleDynamically = vm.constants?.USE_MAIN_CONTEXT_DEFAULT_LOADER;
    return vm.runInThisContext(code, { filename: 'expression', importModuleDynamically });
  }

  async function prepare(task: Exclude<Task, { kind: 'shell' }>): Promise<Callable> {
    if (task.kind === 'function') return toFunction(task.source);
    if (task.kind === 'script') {
      return (item) =>
        typeof item === 'string'
          ? evaluate(item, task.keepState === true)
          : toFunction((item as Call).source)(...(item as Call).args);
    }
    const url = `data:text/javascript;base64,${Buffer.from(task.code).toString('base64')}`;
    // Written as text, because bundlers and test runners rewrite import().
    const exported = (await evaluateGlobally('url => import(url)')(url)).default;
    const value = typeof exported === 'function' ? exported : exported?.default;
    if (typeof value !== 'function') throw new TypeError("the module's default export is not a function");
    return value;
  }

  function encodeThrown(thrown: unknown): unknown {
    try {
      return codec.encode(thrown);
    } catch {
      const { name, message = inspect(thrown), stack } = Object(thrown);
      return codec.encode(Object.assign(new Error(String(message)), { name: String(name), stack: String(stack) }));
    }
  }

  /** After `leaseEnd`, on the clock that all processes share, no job but the first may begin. */
  async function runBatch([leaseEnd, ...jobs]: [number, ...[ticket: number, item: unknown][]]): Promise<void> {
    const deadline = performance.now() + leaseEnd - Number(process.hrtime.bigint()) / 1e6;
    let last = '';
    for (const [ticket, item] of jobs) {
      const began = performance.now();
      if (began > deadline && ticket !== jobs[0]?.[0]) break;
      const line = (kind: string, data: unknown): string =>
        JSON.stringify([kind, ticket, Math.round((performance.now() - began) * 1000), data]);
      let answer: string;
      try {
        let value = perform?.(codec.decode(item));
        if (typeof (value as PromiseLike<unknown> | undefined)?.then === 'function') {
          value = await new Promise((resolve, reject) => {
            failCurrentJob = reject;
            (value as PromiseLike<unknown>).then(resolve, reject);
          });
        }
        answer = line('value', codec.encode(value));
        if (Buffer.byteLength(answer) > LARGEST_RESULT) throw new RangeError('the result is larger than 256 MiB');
      } catch (thrown) {
        answer = line('threw', encodeThrown(thrown));
      }
      failCurrentJob = undefined;
      // The last goes out with "idle", which saves the supervisor a wake-up for each batch.
      if (ticket === jobs[jobs.length - 1]?.[0]) last = `${answer}\n`;
      else reply(answer);
    }
    reply(`${last}idle`);
  }

  // What is printed must be out before the process is ended.
  for (const stream of [process.stdout, process.stderr]) Object(stream)._handle?.setBlocking?.(true);
  process.on('uncaughtException', (error) =>
    failCurrentJob ? failCurrentJob(error) : process.stderr.write(`${inspect(error)}\n`),
  );
  // tsx and esbuild's keepNames put calls of this into the functions that they compile.
  Object.assign(globalThis, { __name: (target: unknown) => target });

  const input = new Socket({ fd: 3, writable: false });
  input.on('close', () => process.exit());
  onLines(input, async ([line = '']) => {
    if (perform) return runBatch(JSON.parse(line));
    perform = await prepare(JSON.parse(line)).catch((error) => () => Promise.reject(error));
    reply('ready');
  });
}
