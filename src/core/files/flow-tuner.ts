import { KiB, MiB } from '../base/bytes.js';

/** About what Linux's default send buffer lets one connection carry in a round trip. */
export const USUAL_CEILING = 3.5 * MiB;
const FIRST_BUDGET = 2 * MiB;
const LEAST_BUDGET = 256 * KiB;
const MOST_BUDGET = 32 * MiB;
/** Both ends need time to work, even where the wire needs none. */
const SERVICE_MS = 4;
const SAMPLES_KEPT = 6;

/**
 * Finds how many bytes to keep in flight on one connection, from its delivery rate and the least round trip.
 * Too few leave the link idle. Too many pile up inside sshd, which then spends its time moving them about.
 */
export class FlowTuner {
  budget: number;
  /** The most that one round trip has lately carried. */
  bytesPerRoundTrip = 0;
  private readonly rates: number[] = [];
  private since = 0;
  private bytes = 0;
  private wasFull = false;

  /** A connection that joins others starts with what they have found. */
  constructor(private readonly firstBudget = FIRST_BUDGET) {
    this.budget = firstBudget;
  }

  /** The connection has work again after having none. */
  wake(now: number): void {
    this.since = now;
    this.bytes = 0;
    this.wasFull = false;
  }

  /** `full` says whether the budget was used up: a rate seen while short of work is no news about the link. */
  delivered(bytes: number, full: boolean, roundTripMs: number, now: number): void {
    this.bytes += bytes;
    this.wasFull ||= full;
    if (now - this.since < Math.max(roundTripMs * (this.budget < USUAL_CEILING ? 1 : 3), 40)) return;
    const rate = this.bytes / (now - this.since);
    if (this.wasFull || rate > Math.max(...this.rates, 0)) {
      if (this.rates.push(rate) > SAMPLES_KEPT) this.rates.shift();
      this.bytesPerRoundTrip = Math.max(...this.rates) * (roundTripMs + SERVICE_MS);
      // Below the usual ceiling, stay ahead of TCP's own doubling; above it, feel the way.
      const wanted = Math.max(Math.min(4 * this.bytesPerRoundTrip, USUAL_CEILING), 1.3 * this.bytesPerRoundTrip);
      const least = this.rates.length < SAMPLES_KEPT ? this.firstBudget : LEAST_BUDGET;
      this.budget = Math.min(Math.max(wanted, least), MOST_BUDGET);
    }
    this.wake(now);
  }
}
