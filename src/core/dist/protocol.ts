import { formatDuration } from '../base/units.js';
import type { Job, Outcome } from './executor.js';

/** A ticket is the number by which a worker knows a job. */
export interface Messages {
  /** The first message. Nothing may be sent before it, because sh reads ahead. */
  ready(slots: number): void;
  started?(ticket: number): void;
  ended(ticket: number, outcome: Outcome): void;
  returned?(tickets: number[]): void;
  printed(line: string): void;
  pong?(load: number): void;
}

/**
 * How to talk to one kind of worker, whether over a channel or through files. A worker whose input ends before
 * `finish` stops its jobs, which is what cleans up after a cut link or a killed tsh.
 */
export interface Protocol {
  /** A script for sh, with $slots set, that becomes the worker. */
  launch: string;
  /** The worker's first input. */
  program: string;
  /** The most jobs that may wait in the worker. */
  mostQueued: number;
  /** Whether what jobs printed may still be on its way when the last has ended. */
  printsLate: boolean;
  /** Throws if the item cannot be sent. */
  job(ticket: number, job: Job): string;
  ping: string;
  recall(tickets: number[]): string;
  /** Has the worker end once its jobs have. */
  finish: string;
  /** The returned function takes the worker's output, and throws if that makes no sense. */
  reader(messages: Messages): (piece: Buffer) => void;
}

export const timedOut = (ms: number): string => `timed out after ${formatDuration(ms)}`;
