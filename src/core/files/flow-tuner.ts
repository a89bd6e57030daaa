import { KiB, MiB } from '../base/bytes.js';

/** About what Linux's default send buffer lets one connection carry in a round trip. */
export const USUAL_CEILING = 3.5 * MiB;
/** That buffer's size. A path that carries more has been tuned. */
const USUAL_BUFFER = 4 * MiB;
const FIRST_BUDGET = 2 * MiB;
const LEAST_BUDGET = 256 * KiB;
const MOST_BUDGET = 32 * MiB;
/** Both ends need time to work, even where the wire needs none. */
const SERVICE_MS = 4;
const SAMPLES_KEPT = 6;
const SAMPLES_A_PROBE = 2;
const SAMPLES_BETWEEN_PROBES = 32;
/** TCP's slow start is over within this many round trips. */
const STARTING_ROUND_TRIPS = 12;

/**
 * Finds how many bytes to keep in flight on one connection, from its delivery rate and the least round trip.
 * Too few leave the link idle. Too many pile up: inside sshd, which then spends its time moving them about, and in
 * the slowest router, which delays everybody's packets and then drops them.
 */
export class FlowTuner {
  budget = FIRST_BUDGET;
  /** The most that one round trip has lately carried. */
  bytesPerRoundTrip = 0;
  private readonly rates: number[] = [];
  private since = 0;
  private bytes = 0;
  private wasFull = false;
  private roundTripsFull = 0;
  private samplesAtCeiling = 0;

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
    const elapsedMs = now - this.since;
    const starting = this.roundTripsFull < STARTING_ROUND_TRIPS;
    if (elapsedMs < Math.max(roundTripMs * (starting && this.budget < USUAL_CEILING ? 1 : 3), 40)) return;
    const rate = this.bytes / elapsedMs;
    if (this.wasFull) this.roundTripsFull += elapsedMs / (roundTripMs + SERVICE_MS);
    if (this.wasFull || rate > Math.max(...this.rates, 0)) {
      if (this.rates.push(rate) > SAMPLES_KEPT) this.rates.shift();
      const carried = Math.max(...this.rates) * (roundTripMs + SERVICE_MS);
      // Up to the usual ceiling, double a budget that is itself the limit, and leave room on a short link for either
      // end to stall. Above it, feel the way.
      const slack = (roundTripMs + 4 * SERVICE_MS) / (roundTripMs + SERVICE_MS);
      const gain = Math.max(carried > 0.85 * this.budget ? 2 : 0, slack);
      const wanted = Math.max(Math.min(gain * carried, USUAL_CEILING), 1.3 * carried);
      const least = starting || this.rates.length < 3 ? FIRST_BUDGET : LEAST_BUDGET;
      this.bytesPerRoundTrip = carried;
      this.budget = Math.min(Math.max(wanted, least), this.mayPassCeiling(wanted) ? MOST_BUDGET : USUAL_CEILING);
    }
    this.wake(now);
  }

  /**
   * Linux lets the writer of a full socket sleep until a third of the buffer is free (sk_stream_min_wspace), so a
   * budget that never quite fills it carries more than one that does. Now and then, see whether the buffer is larger.
   */
  private mayPassCeiling(wanted: number): boolean {
    if (this.bytesPerRoundTrip > USUAL_BUFFER) return true;
    return wanted > USUAL_CEILING && this.samplesAtCeiling++ % SAMPLES_BETWEEN_PROBES < SAMPLES_A_PROBE;
  }
}
