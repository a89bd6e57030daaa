import { toError } from '../base/errors.js';
import type { Transfer, TransferSummary } from '../transfer/transfer.js';
import type { Frontend } from './frontend.js';

/** A transfer in the background. */
export interface Job {
  readonly number: number;
  /** The command that started it. */
  readonly text: string;
  readonly transfer: Transfer;
  /** Resolves, with whether every file arrived, after the end has been reported. */
  readonly ended: Promise<boolean>;
  /** Set once it has ended: what it did, or why it stopped. */
  outcome?: TransferSummary | Error;
}

export class Jobs {
  private readonly byNumber = new Map<number, Job>();
  private lastNumber = 0;
  private failedUnseen = false;

  constructor(private readonly frontend: Frontend) {}

  get running(): Job[] {
    return [...this.byNumber.values()];
  }

  add(text: string, transfer: Transfer): Job {
    const end = (outcome: TransferSummary | Error): boolean => {
      const succeeded = !(outcome instanceof Error) && outcome.failures.length === 0;
      // A job that was cancelled did as it was told.
      if (this.byNumber.delete(job.number) && !succeeded) this.failedUnseen = true;
      job.outcome = outcome;
      this.frontend.jobEnded(job);
      return succeeded;
    };
    const job: Job = { number: ++this.lastNumber, text, transfer, ended: transfer.done.catch(toError).then(end) };
    transfer.subscribe((event) => event.type === 'warning' && this.frontend.warn(`[${job.number}] ${event.text}`));
    this.byNumber.set(job.number, job);
    return job;
  }

  /** Whether there has ever been a job with this number. */
  knows(number: number): boolean {
    return number >= 1 && number <= this.lastNumber;
  }

  /** Whether a job has failed since the last time that this was asked. */
  takeFailure(): boolean {
    const failed = this.failedUnseen;
    this.failedUnseen = false;
    return failed;
  }

  async cancel(jobs = this.running): Promise<void> {
    for (const job of jobs) {
      this.byNumber.delete(job.number);
      job.transfer.cancel();
    }
    await Promise.all(jobs.map(({ ended }) => ended));
  }
}
