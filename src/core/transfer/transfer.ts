import type { LinkStatus, Tuning } from '../files/link.js';

export type Phase = 'connecting' | 'copying' | 'verifying' | 'paused' | 'reconnecting' | 'finished';

/** What holds the copy back now. `rate-limit` is -l; `round-trips` is waiting on many small files. */
export type Bottleneck = 'link' | 'window' | 'cpu' | 'disk' | 'rate-limit' | 'round-trips';

export interface FileProgress {
  name: string;
  /** Undefined for a stream. */
  size?: number;
  done: number;
}

/** A snapshot, cheap enough to take ten times a second. Names are raw: make them printable to show them. */
export interface TransferStatus {
  phase: Phase;
  source: string;
  target: string;
  elapsedMs: number;
  /** The totals are still growing: a tree is being walked, or a stream read. */
  counting: boolean;
  bytesTotal: number;
  /** Includes bytes that did not have to be sent. */
  bytesDone: number;
  /** Bytes that this run moved. Rates come from this. */
  bytesSent: number;
  filesTotal: number;
  /** Includes skipped and failed files. */
  filesDone: number;
  filesFailed: number;
  /** The oldest files under way, at most 32. */
  active: FileProgress[];
  /** Absent before the login, for a local copy and over the SCP protocol: then there is nothing to tune. */
  link?: LinkStatus;
  bottleneck?: Bottleneck;
}

export interface Failure {
  path: string;
  error: Error;
}

export type TransferEvent =
  | {
      type: 'file';
      source: string;
      target: string;
      size: number;
      outcome: 'copied' | 'resumed' | 'skipped' | 'planned';
    }
  | ({ type: 'failure' } & Failure)
  | { type: 'warning'; text: string }
  | { type: 'reconnecting'; attempt: number; delayMs: number; reason: string }
  | { type: 'reconnected' };

export interface TransferSummary {
  filesCopied: number;
  filesSkipped: number;
  bytesTotal: number;
  bytesSent: number;
  elapsedMs: number;
  failures: Failure[];
}

/** A copy under way. */
export interface Transfer {
  /** Resolves even if some files failed. Rejects when the whole copy did: no login, a lost link, an interrupt. */
  readonly done: Promise<TransferSummary>;
  status(): TransferStatus;
  /** Returns the function that stops listening. No event comes before the caller has had a chance to listen. */
  subscribe(listener: (event: TransferEvent) => void): () => void;
  /** Replaces what is pinned. `{}` returns everything to automatic. */
  tune(tuning: Tuning): void;
  setPaused(paused: boolean): void;
  /** `done` rejects with an InterruptedError. */
  cancel(): void;
}
