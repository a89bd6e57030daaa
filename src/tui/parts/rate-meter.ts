const MOST_HISTORY = 400;
const LEAST_STEP_MS = 100;
const RATE_SPAN_MS = 1500;
const STEADY_SPAN_MS = 10_000;

/** Turns readings of a growing counter into rates a second. Keep it outside React, and record at each sample. */
export class RateMeter {
  /** The rate at each reading, oldest first: a sparkline's values. */
  readonly history: number[] = [];
  private readonly readings: { total: number; atMs: number }[] = [];

  record(total: number, atMs = performance.now()): void {
    const last = this.readings.at(-1);
    if (last && atMs - last.atMs < LEAST_STEP_MS) return;
    this.readings.push({ total, atMs });
    while (atMs - (this.readings[1]?.atMs ?? atMs) >= STEADY_SPAN_MS) this.readings.shift();
    if (last && this.history.push(this.rate) > MOST_HISTORY) this.history.shift();
  }

  /** Forgets the readings, so that a pause does not count as slowness. The history stays. */
  restart(): void {
    this.readings.length = 0;
  }

  /** Over the last moment. */
  get rate(): number {
    return this.rateOver(RATE_SPAN_MS);
  }

  /** How long `amount` more will take, by the last ten seconds. Undefined while nothing moves. */
  msFor(amount: number): number | undefined {
    // In the first seconds the rate is still climbing, and the older half would drag the estimate down.
    const measuredMs = (this.readings.at(-1)?.atMs ?? 0) - (this.readings[0]?.atMs ?? 0);
    const rate = this.rateOver(measuredMs < STEADY_SPAN_MS ? Math.max(RATE_SPAN_MS, measuredMs / 2) : STEADY_SPAN_MS);
    return rate > 0 ? (Math.max(0, amount) / rate) * 1000 : undefined;
  }

  private rateOver(spanMs: number): number {
    const last = this.readings.at(-1);
    if (!last) return 0;
    const first = this.readings.findLast(({ atMs }) => last.atMs - atMs >= spanMs) ?? this.readings[0] ?? last;
    return first === last ? 0 : (Math.max(0, last.total - first.total) / (last.atMs - first.atMs)) * 1000;
  }
}
