import { abortable, backOffMs, deferred, ignore, sleep } from '../base/async.js';
import type { Budget } from '../base/budget.js';
import { type NodeError, toNodeError } from './errors.js';
import type { Executor, Job, Outcome, Work, Worker, WorkerListener, WorkerStatus } from './executor.js';

/** A node that stayed up this long starts with a clean record. */
const SETTLED_MS = 60_000;

export interface NodeSnapshot extends WorkerStatus {
  name: string;
  /** A node that is "down" will be tried again; one that has "failed" will not. */
  state: 'waiting' | 'connecting' | 'up' | 'down' | 'failed' | 'done';
  slots: number;
  finished: number;
  failed: number;
}

export interface LaneOwner<J extends Job> {
  work: Work;
  logins: Budget;
  ended(job: J, outcome: Outcome, node: string): void;
  /** `error` is there when the jobs come back because the node is lost. */
  returned(jobs: J[], error?: NodeError): void;
  printed(line: string, node: string): void;
  up(lane: Lane<J>): void;
  down(error: NodeError, lane: Lane<J>): void;
}

/** One executor within a distribution: keeps a worker going there, and knows which jobs that holds. */
export class Lane<J extends Job> {
  worker?: Worker;
  readonly jobs = new Map<number, J>();
  /** Why it is down, and how many times in a row it has been. */
  error?: NodeError;
  failures = 0;
  everUp = false;
  finished = 0;
  private failed = 0;

  constructor(
    readonly executor: Executor,
    private readonly owner: LaneOwner<J>,
  ) {}

  /** Resolves, with the worker closed, when `signal` aborts or the node proves unfit. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const error = await this.serve(signal).catch((thrown) => toNodeError(this.executor.name, thrown));
      if (!error || signal.aborted) return;
      this.error = error;
      this.failures++;
      this.owner.down(error, this);
      this.owner.returned(this.release([...this.jobs.keys()]), error);
      if (error.permanent) return;
      await sleep(backOffMs(this.failures), signal).catch(ignore);
    }
  }

  give(jobs: J[]): void {
    for (const job of jobs) this.jobs.set(job.seq, job);
    if (jobs.length > 0) this.worker?.submit(jobs);
  }

  snapshot(): NodeSnapshot {
    const { worker, error, finished, failed } = this;
    const state = worker ? 'up' : error?.permanent ? 'failed' : error ? 'down' : 'connecting';
    const status = worker?.status() ?? { running: 0, note: error?.reason };
    return { name: this.executor.name, state, slots: worker?.slots ?? 0, finished, failed, ...status };
  }

  /** Resolves with the error that lost the worker, or with nothing once `signal` aborts. */
  private async serve(signal: AbortSignal): Promise<NodeError | undefined> {
    const { executor, owner } = this;
    const lost = deferred<Error>();
    const listener: WorkerListener = {
      ended: (seq, outcome, node) => this.ended(seq, outcome, node),
      returned: (seqs) => owner.returned(this.release(seqs)),
      printed: owner.printed,
      lost: lost.resolve,
    };
    const worker = await owner.logins.run(() => {
      signal.throwIfAborted();
      return executor.start(owner.work, listener, signal);
    });
    const began = performance.now();
    this.worker = worker;
    this.everUp = true;
    if (!signal.aborted) owner.up(this);
    const error = await abortable(lost.promise, signal).catch(ignore);
    if (error) this.worker = undefined;
    if (performance.now() - began > SETTLED_MS) this.failures = 0;
    await worker.close();
    return error && toNodeError(executor.name, error);
  }

  private ended(seq: number, outcome: Outcome, node: string): void {
    const job = this.jobs.get(seq);
    if (!job) return;
    this.jobs.delete(seq);
    this.failures = 0;
    this.finished++;
    if (outcome.failure) this.failed++;
    this.owner.ended(job, outcome, node);
  }

  private release(seqs: number[]): J[] {
    const jobs = seqs.flatMap((seq) => this.jobs.get(seq) ?? []);
    for (const seq of seqs) this.jobs.delete(seq);
    return jobs;
  }
}
