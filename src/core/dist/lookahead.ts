import { MiB } from '../base/bytes.js';

const SLACK_MS = 20;
/** As a part of a job's time. */
const NEGLIGIBLE_WAIT = 0.05;
const GROWTH = 16;
const MOST_BYTES = 16 * MiB;
const NEW_SAMPLE_WEIGHT = 0.125;

/**
 * How many jobs to queue on a node beyond those that it runs: what it gets through in two round trips. That is none
 * for long jobs, which so go to whichever node is free first, and thousands for tiny ones.
 */
export class Lookahead {
  private roundTripMs = Infinity;
  private jobMs = 0;
  private jobBytes = 0;
  private samples = 0;

  sawRoundTrip(ms: number): void {
    this.roundTripMs = Math.min(this.roundTripMs, ms);
  }

  sawJob(ms: number, bytes: number): void {
    const weight = Math.max(NEW_SAMPLE_WEIGHT, 1 / ++this.samples);
    this.jobMs += (ms - this.jobMs) * weight;
    this.jobBytes += (bytes - this.jobBytes) * weight;
  }

  /** Jobs have turned out slower than those before them. */
  forgetJobs(): void {
    this.samples = 0;
  }

  jobs(slots: number): number {
    if (this.samples === 0 || this.roundTripMs === Infinity) return 0;
    const perSlot = (2 * this.roundTripMs + SLACK_MS) / this.jobMs;
    if (perSlot < NEGLIGIBLE_WAIT) return 0;
    return Math.floor(Math.min(Math.ceil(slots * perSlot), this.samples * GROWTH, MOST_BYTES / this.jobBytes));
  }
}
