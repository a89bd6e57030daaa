import { setMaxListeners } from 'node:events';
import { type Deferred, deferred } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { MiB } from '../base/bytes.js';
import { Queue } from '../base/queue.js';
import { JobError, type NodeError, noNodeLeft } from './errors.js';
import type { Executor, Job, Outcome, Work } from './executor.js';
import { Lane, type LaneOwner, type NodeSnapshot } from './lane.js';
import { LOGINS_AT_ONCE } from './machine.js';

/** Input is read this far ahead of the nodes, and the nodes may run this far ahead of the output. */
const MOST_HELD_JOBS = 100_000;
const MOST_HELD_BYTES = 64 * MiB;
const MOST_MOVES = 10;
/** How long a short list of jobs keeps a share for nodes that are still logging in. */
const STARTING_MS = 2000;
const BALANCE_EVERY_MS = 250;

export interface Result extends Outcome {
  job: Job;
  node: string;
}

export type DistEvent =
  | { type: 'node-up'; node: string; again: boolean }
  /** `jobs` were on it, and move. `again` says that it was down already, and `last` that the run ends for it. */
  | { type: 'node-down'; node: string; error: NodeError; jobs: number; again: boolean; last: boolean }
  | { type: 'printed'; node: string; line: string };

export interface DistributionOptions {
  /** Give results as they come, not in the order of the input. */
  unordered?: boolean;
  /** Give a failed job as a result like any other, rather than stop. */
  keepGoing?: boolean;
  /** With no node up, how many more times each lost one is tried before that is an error. By default 4. */
  retries?: number;
  signal?: AbortSignal;
  onEvent?(event: DistEvent): void;
}

export interface DistSnapshot {
  nodes: NodeSnapshot[];
  /** The jobs read so far, which is all of them once `totalKnown`. */
  total: number;
  totalKnown: boolean;
  finished: number;
  failed: number;
}

interface Entry extends Job {
  moves: number;
  result?: Result;
}

/** Shares a stream of jobs among executors. Iterating runs it, and gives each result once, in batches. */
export class Distribution implements AsyncIterable<Result[]> {
  private readonly lanes: Lane<Entry>[];
  private readonly stopper = new AbortController();
  private readonly fresh = new Queue<Entry>();
  private moved: Entry[] = [];
  /** Jobs in the order that their results are to be given. */
  private readonly due = new Queue<Entry>();
  private readonly counts = { total: 0, finished: 0, failed: 0, given: 0, freshBytes: 0, heldBytes: 0 };
  private inputEnded = false;
  private inputError?: unknown;
  private startedAt = 0;
  private change?: Deferred<void>;
  private stepPending = false;

  constructor(
    executors: Executor[],
    work: Work,
    private readonly input: AsyncIterable<Job[]> | Iterable<Job[]>,
    private readonly options: DistributionOptions = {},
  ) {
    setMaxListeners(0, this.stopper.signal);
    const owner: LaneOwner<Entry> = {
      work,
      logins: new Budget(() => LOGINS_AT_ONCE),
      ended: (entry, outcome, node) => this.ended(entry, outcome, node),
      returned: (entries, error) => this.requeue(entries, error),
      printed: (line, node) => options.onEvent?.({ type: 'printed', node, line }),
      up: ({ executor, error }) => {
        options.onEvent?.({ type: 'node-up', node: executor.name, again: error !== undefined });
        this.changed();
      },
      down: (error, { executor, jobs, failures }) =>
        options.onEvent?.({
          type: 'node-down',
          node: executor.name,
          error,
          jobs: jobs.size,
          again: failures > 1,
          last: this.hopeless,
        }),
    };
    this.lanes = executors.map((executor) => new Lane(executor, owner));
  }

  snapshot(): DistSnapshot {
    const { total, finished, failed } = this.counts;
    return { nodes: this.lanes.map((lane) => lane.snapshot()), total, totalKnown: this.inputEnded, finished, failed };
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Result[]> {
    const { signal } = this.options;
    const stopped = this.stopper.signal;
    signal?.throwIfAborted();
    const interrupt = (): void => this.stop(signal?.reason);
    signal?.addEventListener('abort', interrupt);
    this.startedAt = performance.now();
    const running = this.lanes.map((lane) => lane.run(stopped));
    const balancer = setInterval(() => this.balance(), BALANCE_EVERY_MS);
    void this.readInput();
    try {
      while (!this.inputEnded || this.counts.given < this.counts.total) {
        const results = this.takeResults();
        if (results.length > 0) yield results;
        else if (!stopped.aborted) await this.nextChange();
        else throw stopped.reason;
        if (this.endsTheRun(results.at(-1))) throw stopped.reason;
      }
      if (this.inputError) throw this.inputError;
    } finally {
      signal?.removeEventListener('abort', interrupt);
      clearInterval(balancer);
      this.stop(undefined);
      await Promise.all(running);
    }
  }

  /** Input that turns out bad ends the run only after the jobs before it, so that the outcome does not vary. */
  private async readInput(): Promise<void> {
    const { counts, fresh } = this;
    try {
      for await (const jobs of this.input) {
        for (const { seq, item, size } of jobs) {
          const entry: Entry = { seq, item, size, moves: 0, result: undefined };
          fresh.push(entry);
          if (!this.options.unordered) this.due.push(entry);
          counts.freshBytes += size;
        }
        counts.total += jobs.length;
        this.changed();
        const { signal } = this.stopper;
        while (!signal.aborted && isFull(fresh.length, counts.freshBytes)) await this.nextChange();
        if (signal.aborted) return;
      }
    } catch (error) {
      this.inputError = error;
    }
    this.inputEnded = true;
    this.changed();
  }

  private takeResults(): Result[] {
    const results: Result[] = [];
    for (let result = this.due.peek()?.result; result; result = this.due.peek()?.result) {
      this.due.shift();
      results.push(result);
      this.counts.heldBytes -= result.size + result.job.size;
      if (this.endsTheRun(result)) break;
    }
    this.counts.given += results.length;
    if (results.length > 0) this.changed();
    return results;
  }

  private endsTheRun(outcome: Outcome | undefined): boolean {
    return outcome?.failure !== undefined && !this.options.keepGoing;
  }

  private ended(entry: Entry, outcome: Outcome, node: string): void {
    if (this.stopper.signal.aborted) return;
    const { ms, size, value, stdout, stderr, failure } = outcome;
    entry.result = { job: entry, node, ms, size, value, stdout, stderr, failure };
    if (this.options.unordered) this.due.push(entry);
    this.counts.finished++;
    this.counts.heldBytes += size + entry.size;
    if (failure) this.counts.failed++;
    if (failure && !this.options.keepGoing) this.stop(new JobError(entry, node, failure));
    this.changed();
  }

  private requeue(entries: Entry[], error: NodeError | undefined): void {
    for (const entry of entries) {
      if (!error || ++entry.moves <= MOST_MOVES) this.moved.push(entry);
      else {
        const failure = { reason: `its node was lost ${entry.moves} times, at last thus: ${error.reason}` };
        this.ended(entry, { size: 0, failure }, error.node ?? '');
      }
    }
    // The earliest goes last, to be taken first: the output is waiting for it.
    this.moved.sort((a, b) => b.seq - a.seq);
    this.changed();
  }

  /** Acts once for all that has happened in this turn of the event loop. */
  private changed(): void {
    if (this.stepPending) return;
    this.stepPending = true;
    setImmediate(() => {
      this.stepPending = false;
      if (!this.stopper.signal.aborted) this.handOut();
      this.change?.resolve();
      this.change = undefined;
    });
  }

  private nextChange(): Promise<void> {
    this.change ??= deferred();
    return this.change.promise;
  }

  private handOut(): void {
    const up = this.lanes.filter(({ worker }) => worker);
    if (this.hopeless && this.counts.finished < this.counts.total)
      this.stop(noNodeLeft(this.lanes.flatMap(({ error }) => error ?? [])));
    const share = this.startingShare();
    // Every free slot gets a job before any node gets one to queue.
    for (const limit of ['slots', 'capacity'] as const) {
      up.sort((a, b) => a.jobs.size - b.jobs.size || a.finished - b.finished).forEach((lane, index) => {
        const room = Math.min((lane.worker?.[limit] ?? 0) - lane.jobs.size, share - lane.finished - lane.jobs.size);
        const evenPart = Math.ceil((this.moved.length + this.fresh.length) / (up.length - index));
        lane.give(this.takeJobs(Math.min(room, evenPart)));
      });
    }
  }

  private startingShare(): number {
    const starting = performance.now() - this.startedAt < STARTING_MS;
    if (!starting || this.lanes.every(({ everUp, error }) => everUp || error)) return Infinity;
    return Math.ceil(this.counts.total / this.lanes.filter(({ error }) => !error).length);
  }

  private takeJobs(count: number): Entry[] {
    const { counts } = this;
    const jobs = count > 0 ? this.moved.splice(-count).reverse() : [];
    if (isFull(counts.finished - counts.given, counts.heldBytes)) return jobs;
    for (let bytes = 0; jobs.length < count && this.fresh.length > 0 && bytes < MOST_HELD_BYTES; ) {
      const entry = this.fresh.shift() as Entry;
      counts.freshBytes -= entry.size;
      bytes += entry.size;
      jobs.push(entry);
    }
    return jobs;
  }

  /** When a node stands idle, takes back what waits on the others: it was queued for jobs that ran faster. */
  private balance(): void {
    const spare = ({ worker, jobs }: Lane<Entry>): number => (worker ? worker.slots - jobs.size : 0);
    if (this.stopper.signal.aborted) return;
    this.handOut();
    if (!this.lanes.some((lane) => spare(lane) > 0)) return;
    for (const lane of this.lanes) if (spare(lane) < 0) lane.worker?.recall();
  }

  private get hopeless(): boolean {
    const { retries = 4 } = this.options;
    return this.lanes.every(
      ({ worker, error, everUp, failures }) => !worker && (error?.permanent || failures > (everUp ? retries : 0)),
    );
  }

  private stop(reason: unknown): void {
    this.stopper.abort(reason);
    this.changed();
  }
}

function isFull(jobs: number, bytes: number): boolean {
  return jobs >= MOST_HELD_JOBS || bytes >= MOST_HELD_BYTES;
}
