import type { ChildProcess } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import type { OnLines } from './lines.js';

export interface SupervisorSettings {
  /** JavaScript for `node -e` that runs the line on descriptor 3, and such a line that starts a runner. */
  loader: string;
  runner: string;
  /** The task, as JSON. */
  task: string;
  timeout?: { ms: number; reason: string };
  /** A script for sh that ends the processes named by its arguments, and their descendants. */
  stopScript: string;
}

/**
 * The process that tsh talks to. It runs none of the user's code, so it always notices the end of its input, and it
 * passes jobs and results on without parsing them. Runners are processes, not threads, so that one can crash or be
 * killed alone and so that all that it prints is caught.
 */
export function supervise(load: NodeJS.Require, onLines: OnLines, settings: SupervisorSettings): void {
  interface Runner {
    child: ChildProcess;
    /** The jobs that it has not answered, the running one last. */
    batch: string[];
    batchSize: number;
    state: 'loading' | 'busy' | 'idle';
    timer?: NodeJS.Timeout;
  }
  const { spawn } = load('child_process') as typeof import('node:child_process');
  const { loadavg } = load('os') as typeof import('node:os');
  const LARGEST_BATCH = 512;
  const LEASE_MS = 20;
  const LONGEST_PRINTED_LINE = 65_536;
  const LOADING_MS = 30_000;
  const LAST_WORDS_MS = 500;
  const slots = Number(process.argv[1]);
  const runners = new Set<Runner>();
  let queue: string[] = [];
  let finishing = false;
  let openChildren = 0;

  const send = (...message: unknown[]): void => void process.stdout.write(`${JSON.stringify(message)}\n`);
  const ticketOf = (job: string): number => Number.parseInt(job.slice(1, 20), 10);
  const tell = ({ child }: Runner, line: string): void => void (child.stdio[3] as Writable).write(`${line}\n`);
  const stopTrees = (doomed: Runner[]): void => {
    const pids = doomed.map(({ child }) => String(child.pid));
    spawn('sh', ['-c', settings.stopScript, 'sh', ...pids], { stdio: 'ignore', detached: true });
  };

  function startRunner(): Runner {
    const stdio = ['ignore', 'pipe', 'pipe', 'pipe', 'pipe'] as const;
    const child = spawn(process.execPath, ['-e', settings.loader], { stdio: [...stdio], detached: true });
    const runner: Runner = { child, batch: [], batchSize: 1, state: 'loading' };
    const [, stdout, stderr, input, results] = child.stdio as Readable[] as [
      never,
      Readable,
      Readable,
      Readable,
      Readable,
    ];
    for (const stream of [stdout, stderr]) onLines(stream, (lines) => send('printed', lines), LONGEST_PRINTED_LINE);
    input.on('error', () => {}).resume();
    onLines(results, (lines) => runners.has(runner) && hear(runner, lines));
    const exited = new Promise<string>((resolve) =>
      child.on('exit', (code, signal) => resolve(signal ? `was killed by ${signal}` : `exited with status ${code}`)),
    );
    results.on('close', async () => retire(runner, `its process ${await exited}`));
    openChildren++;
    child.on('close', () => {
      openChildren--;
      dispatch();
    });
    tell(runner, settings.runner);
    runners.add(runner);
    return runner;
  }

  function hear(runner: Runner, lines: string[]): void {
    let answers = '';
    for (const line of lines) {
      if (line === 'loaded') {
        tell(runner, settings.task);
      } else if (line === 'ready') {
        lease(runner, runner.batch);
      } else if (line === 'idle') {
        takeBack(runner, 0);
        runner.state = 'idle';
      } else {
        answers += `${line}\n`;
        runner.batch.pop();
        if (runner.batchSize < LARGEST_BATCH) runner.batchSize++;
      }
    }
    if (answers) process.stdout.write(answers);
    watch(runner);
    dispatch();
  }

  /**
   * A runner that is stuck in a slow job cannot be asked for the rest of its batch. But it begins none after its
   * lease, so once that is over and its answers have been read, all but the next job are free to go elsewhere.
   */
  function lease(runner: Runner, jobs: string[]): void {
    tell(runner, `[${Number(process.hrtime.bigint()) / 1e6 + LEASE_MS},${jobs}]`);
    runner.state = 'busy';
    runner.batch = jobs.reverse();
    const reclaim = (): void => {
      if (runner.batch === jobs) takeBack(runner, 1);
      dispatch();
    };
    if (jobs.length > 1) setTimeout(() => setImmediate(reclaim), 5 * LEASE_MS);
  }

  function takeBack(runner: Runner, keep: number): void {
    if (runner.batch.length <= keep) return;
    queue = runner.batch
      .splice(0, runner.batch.length - keep)
      .reverse()
      .concat(queue);
    runner.batchSize = 1;
  }

  function watch(runner: Runner): void {
    const { timeout } = settings;
    clearTimeout(runner.timer);
    if (!timeout || runner.batch.length === 0) return;
    runner.timer = setTimeout(
      () => retire(runner, timeout.reason),
      timeout.ms + (runner.state === 'loading' ? LOADING_MS : 0),
    );
  }

  /** Fails the job that the runner is on, and frees the rest of its batch. */
  function retire(runner: Runner, reason: string): void {
    if (!runners.delete(runner)) return;
    clearTimeout(runner.timer);
    const current = runner.batch.pop();
    if (current) stopTrees([runner]);
    if (current) send('failed', ticketOf(current), reason);
    takeBack(runner, 0);
    dispatch();
  }

  function dispatch(): void {
    const idle = [...runners].filter(({ state }) => state === 'idle');
    while (queue.length > 0 && (idle.length > 0 || runners.size < slots)) {
      const runner = idle.pop() ?? startRunner();
      const jobs = queue.splice(0, Math.min(runner.batchSize, Math.ceil(queue.length / slots)));
      if (runner.state === 'loading') runner.batch = jobs;
      else lease(runner, jobs);
      watch(runner);
    }
    if (finishing && queue.length === 0 && [...runners].every(({ state }) => state === 'idle')) finish();
  }

  function finish(): void {
    const exit = (): void => void process.stdout.write('', () => process.exit());
    for (const { child } of runners) (child.stdio[3] as Writable).end();
    // A program that a job left in the background may hold a runner's output open for ever.
    if (openChildren > 0) setTimeout(exit, LAST_WORDS_MS);
    else exit();
  }

  function abandon(): void {
    const busy = [...runners].filter(({ batch }) => batch.length > 0);
    if (busy.length > 0) stopTrees(busy);
    process.exit(1);
  }

  onLines(process.stdin, (lines) => {
    for (const line of lines) {
      if (line === 'ping') send('pong', loadavg()[0]);
      else if (line === 'recall') send('returned', queue.splice(0).map(ticketOf));
      else if (line === 'finish') finishing = true;
      else queue.push(line);
    }
    dispatch();
  });
  process.stdin.on('end', () => finishing || abandon());
  process.stdout.on('error', abandon);
  for (const signal of ['SIGHUP', 'SIGINT', 'SIGTERM']) process.on(signal, abandon);
}
