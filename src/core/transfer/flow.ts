import { abortable, type Deferred, deferred, sleep } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { KiB } from '../base/bytes.js';

/** After a stall, a limited copy may catch up by this much time. */
const BURST_MS = 100;

/** The gate that every block of a copy passes: it bounds memory, holds the rate limit, and pauses. */
export class Flow {
  readonly memory: Budget;
  private pause?: Deferred<void>;
  /** When the bytes let through so far are paid for. */
  private paidAt = 0;

  constructor(
    capacity: () => number,
    private readonly bytesPerSecond: number | undefined,
    private readonly signal: AbortSignal,
  ) {
    this.memory = new Budget(capacity);
  }

  get paused(): boolean {
    return this.pause !== undefined;
  }

  set paused(paused: boolean) {
    if (!paused) this.pause?.resolve();
    this.pause = paused ? (this.pause ?? deferred()) : undefined;
  }

  get throttling(): boolean {
    return this.paidAt > performance.now();
  }

  /** Under a rate limit, blocks shrink so that the rate is even. */
  blockSize(preferred: number): number {
    return this.bytesPerSecond
      ? Math.min(preferred, Math.ceil(this.bytesPerSecond / 20 / (4 * KiB)) * 4 * KiB)
      : preferred;
  }

  async unpaused(): Promise<void> {
    while (this.pause) await abortable(this.pause.promise, this.signal);
    this.signal.throwIfAborted();
  }

  /** Waits until a block may start. Its bytes go back through `memory.give`. */
  async admit(bytes: number): Promise<void> {
    await this.memory.take(bytes);
    try {
      if (this.pause || this.signal.aborted) await this.unpaused();
      if (!this.bytesPerSecond) return;
      const now = performance.now();
      const startAt = Math.max(this.paidAt, now - BURST_MS);
      this.paidAt = startAt + (bytes / this.bytesPerSecond) * 1000;
      if (startAt > now) await sleep(startAt - now, this.signal);
    } catch (error) {
      this.memory.give(bytes);
      throw error;
    }
  }
}
