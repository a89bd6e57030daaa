import { sleep } from '../../base/async.js';
import { MiB } from '../../base/bytes.js';
import { describeCause, UsageError } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import { formatCount } from '../../base/units.js';
import { NodeError, toNodeError } from '../errors.js';
import type { Executor, Job, Outcome, Worker, WorkerListener, WorkerStatus } from '../executor.js';
import type { Machine } from '../machine.js';
import type { Protocol } from '../protocol.js';
import { protocolFor } from '../protocols.js';
import { Cluster, type ClusterOptions, SLURM, type TaskState } from './cluster.js';

const MOST_JOBS = 100_000;
const MOST_BYTES = 64 * MiB;
const TASKS_PER_CPU = 4;
/** Input that comes within this time goes into one array. */
const GATHER_MS = 200;
const POLL_MS = { least: 1000, most: 30_000 };
/** NFS may show a file this late (acdirmax in nfs(5)). */
const FILE_DELAY_MS = 65_000;
/** Slurm requeues these itself where it may. A task that stays so is submitted again. */
const NODE_AT_FAULT = ['NODE_FAIL', 'BOOT_FAIL', 'PREEMPTED'];
const OVER = ['COMPLETED', 'FAILED', 'CANCELLED', 'TIMEOUT', 'DEADLINE', 'OUT_OF_MEMORY', ...NODE_AT_FAULT];
/** Slurm forgets a task some minutes after it ends. */
const FORGOTTEN: TaskState = { state: 'COMPLETED', node: '', reason: '' };

export interface SlurmOptions extends ClusterOptions {
  /** Items in each task of an array. By default one, unless that makes over four tasks for each of the cluster's CPUs. */
  batch?: number;
}

interface ArrayTask {
  number: number;
  array: string;
  /** "ARRAY_INDEX". */
  id: string;
  jobs: Job[];
  overAt?: number;
}

/** Runs jobs as Slurm job arrays, submitted from `machine`. Each task runs the usual worker, with files for a channel. */
export function slurmExecutor(machine: Machine, options: SlurmOptions = {}): Executor {
  const taken = /(?:^|\s)(--(?:array|output|wait|wrap|test-only)(?=[=\s]|$)|-[aoW])/.exec(options.sbatch ?? '')?.[1];
  if (taken) throw new UsageError(`sbatch cannot be given ${taken}: tsh lays out and follows the array itself`);
  return {
    name: SLURM,
    async start(work, listener, signal) {
      let cluster: Cluster | undefined;
      try {
        const protocol = protocolFor(work);
        cluster = await Cluster.open(machine, options, signal);
        await cluster.install(protocol, work.slots);
        return new SlurmWorker(cluster, protocol, listener, options.batch);
      } catch (error) {
        await cluster?.console.close();
        throw toNodeError(SLURM, error);
      }
    },
  };
}

class SlurmWorker implements Worker {
  readonly slots = 0;
  private readonly stopper = new AbortController();
  private readonly tasks = new Set<ArrayTask>();
  private waiting: Job[] = [];
  private held = { jobs: 0, bytes: 0 };
  private nextTask = 0;
  private lastStatus: WorkerStatus = { running: 0 };

  constructor(
    private readonly cluster: Cluster,
    private readonly protocol: Protocol,
    private readonly listener: WorkerListener,
    private readonly batch: number | undefined,
  ) {
    void Promise.race([this.follow(), cluster.console.lost])
      .catch((error) => error)
      .then((error) => {
        if (!this.stopper.signal.aborted) listener.lost(toNodeError(SLURM, error));
        this.stopper.abort();
      });
  }

  get capacity(): number {
    return this.held.bytes < MOST_BYTES ? MOST_JOBS : this.held.jobs;
  }

  status(): WorkerStatus {
    return this.lastStatus;
  }

  submit(jobs: Job[]): void {
    this.waiting = this.waiting.concat(jobs);
    for (const job of jobs) this.count(job, 1);
  }

  recall(): void {
    queueMicrotask(() => this.giveBack(this.waiting.splice(0)));
  }

  close(): Promise<void> {
    this.stopper.abort();
    return this.cluster.console.close();
  }

  /** The longer the work has taken, the less often the controller is asked. */
  private async follow(): Promise<never> {
    const { signal } = this.stopper;
    const began = performance.now();
    const pollMs = (): number => Math.min(POLL_MS.most, Math.max(POLL_MS.least, (performance.now() - began) / 20));
    for (;;) {
      await sleep(GATHER_MS, signal);
      await this.submitArray();
      if (this.tasks.size === 0 && this.lastStatus.note === undefined) continue;
      await sleep(pollMs() - GATHER_MS, signal);
      if (this.tasks.size > 0) await this.poll();
    }
  }

  /** No more tasks are ever queued than one array may have, which also keeps within most sites' limits on jobs. */
  private async submitArray(): Promise<void> {
    const { cluster, waiting, protocol } = this;
    const room = cluster.mostTasks - this.tasks.size;
    if (waiting.length === 0 || room < cluster.mostTasks / 2) return;
    const size = this.batch ?? Math.ceil(waiting.length / Math.min(room, cluster.cpus * TASKS_PER_CPU));
    const lines = new Map(waiting.splice(0, room * size).flatMap((job) => this.encode(job)));
    const jobs = [...lines.keys()];
    const parts = Array.from({ length: Math.ceil(jobs.length / size) }, (_, i) => jobs.slice(i * size, (i + 1) * size));
    if (parts.length === 0) return;
    const first = this.nextTask;
    const input = (part: Job[]): string => part.map((job) => lines.get(job)).join('') + protocol.finish;
    await Promise.all(parts.map((part, index) => cluster.write(`${first + index}.in`, input(part))));
    this.stopper.signal.throwIfAborted();
    const array = await cluster.submit(first, parts.length);
    if (array) {
      for (const [index, part] of parts.entries()) {
        this.tasks.add({ number: this.nextTask++, array, id: `${array}_${index}`, jobs: part });
      }
    } else {
      cluster.mostTasks = Math.ceil((this.tasks.size + parts.length) / 2);
      this.waiting = jobs.concat(this.waiting);
      this.lastStatus = { running: 0, note: 'waiting, at the limit on submitted jobs' };
    }
  }

  private encode(job: Job): [Job, string][] {
    try {
      return [[job, this.protocol.job(job.seq, job)]];
    } catch (error) {
      this.end(job, { size: 0, failure: { reason: describeCause(error) } }, SLURM);
      return [];
    }
  }

  private async poll(): Promise<void> {
    const tasks = [...this.tasks];
    const states = await this.cluster.states([...new Set(tasks.map(({ array }) => array))]);
    if (!states) {
      this.lastStatus = { ...this.lastStatus, note: 'the controller does not answer' };
      return;
    }
    // Tasks that were cancelled before they began share one line.
    const stateOf = ({ id, array }: ArrayTask): TaskState => states.get(id) ?? states.get(`${array}_N/A`) ?? FORGOTTEN;
    this.lastStatus = summarise(tasks.map(stateOf));
    const over = tasks.filter((task) => OVER.includes(stateOf(task).state));
    await Promise.all(over.map((task) => this.gather(task, stateOf(task))));
    const gathered = over.filter((task) => !this.tasks.has(task));
    if (gathered.length > 0) await this.cluster.remove(gathered.map(({ number }) => number));
  }

  private async gather(task: ArrayTask, { state, node: placed }: TaskState): Promise<void> {
    const node = placed || SLURM;
    const [output, log] = await Promise.all(['out', 'log'].map((part) => this.cluster.read(`${task.number}.${part}`)));
    const { began, outcomes, printed } = readOutput(this.protocol, output as Buffer);
    const detail = String(log).trim().split('\n').slice(-20).join('\n') || undefined;
    task.overAt ??= performance.now();
    const incomplete = state === 'COMPLETED' && outcomes.size < task.jobs.length;
    if (this.stopper.signal.aborted || (incomplete && performance.now() - task.overAt < FILE_DELAY_MS)) return;
    if (state === 'FAILED' && !began) {
      const hint = detail
        ? undefined
        : 'The compute nodes must see the spool folder, by default the one submitted from.';
      throw new NodeError(node, printable(detail ?? `task ${task.id} could not start`), { permanent: true, hint });
    }
    this.tasks.delete(task);
    for (const line of printed) this.listener.printed(line, node);
    const failure = { reason: `Slurm task ${task.id} ${incomplete ? 'left no result' : `ended as ${state}`}`, detail };
    const unfinished: Job[] = [];
    for (const job of task.jobs) {
      const outcome = outcomes.get(job.seq);
      // In a task that Slurm stopped, a job's failure may be no more than the signal.
      if (outcome && (state === 'COMPLETED' || !outcome.failure)) this.end(job, outcome, node);
      else if (NODE_AT_FAULT.includes(state)) unfinished.push(job);
      else this.end(job, { size: 0, failure }, node);
    }
    this.giveBack(unfinished);
  }

  private end(job: Job, outcome: Outcome, node: string): void {
    this.count(job, -1);
    this.listener.ended(job.seq, outcome, node);
  }

  private giveBack(jobs: Job[]): void {
    for (const job of jobs) this.count(job, -1);
    if (jobs.length > 0) this.listener.returned(jobs.map(({ seq }) => seq));
  }

  private count({ size }: Job, change: 1 | -1): void {
    this.held = { jobs: this.held.jobs + change, bytes: this.held.bytes + change * size };
  }
}

function readOutput(protocol: Protocol, output: Buffer) {
  const found = { began: false, outcomes: new Map<number, Outcome>(), printed: [] as string[] };
  protocol.reader({
    ready: () => Object.assign(found, { began: true }),
    ended: (seq, outcome) => found.outcomes.set(seq, outcome),
    printed: (line) => found.printed.push(line),
  })(output);
  return found;
}

function summarise(states: TaskState[]): WorkerStatus {
  const running = states.filter(({ state }) => state === 'RUNNING');
  const pending = states.filter(({ state }) => state === 'PENDING');
  const notes = [
    running.length > 0 && `on ${formatCount(new Set(running.map(({ node }) => node)).size, 'node')}`,
    pending[0] && `${formatCount(pending.length, 'task')} pending (${printable(pending[0].reason)})`,
  ];
  return { running: running.length, note: notes.filter(Boolean).join(', ') || undefined };
}
