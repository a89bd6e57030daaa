import { abortable, type Deferred, deferred, sleep } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { KiB } from '../base/bytes.js';

/** After a stall, a limited copy may catch up by this much time. */
const BURST_MS = 100;
/** About what a block's promises and requests cost, which is all that counts when blocks are tiny. */
const BLOCK_OVERHEAD = 2 * KiB;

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

  /** Tiny requests are made several to a block. Under a rate limit, blocks shrink so that the rate is even. */
  blockSize(requestSize: number): number {
    const size = requestSize < BLOCK_OVERHEAD ? 16 * requestSize : requestSize;
    return this.bytesPerSecond ? Math.min(size, Math.ceil(this.bytesPerSecond / 20 / (4 * KiB)) * 4 * KiB) : size;
  }

  async unpaused(): Promise<void> {
    while (this.pause) await abortable(this.pause.promise, this.signal);
    this.signal.throwIfAborted();
  }

  release(bytes: number): void {
    this.memory.give(bytes + BLOCK_OVERHEAD);
  }

  /** Waits until a block may start. It is released when it is done. */
  async admit(bytes: number): Promise<void> {
    await this.memory.take(bytes + BLOCK_OVERHEAD);
    try {
      if (this.pause || this.signal.aborted) await this.unpaused();
      if (!this.bytesPerSecond) return;
      const now = performance.now();
      const startAt = Math.max(this.paidAt, now - BURST_MS);
      this.paidAt = startAt + (bytes / this.bytesPerSecond) * 1000;
      if (startAt > now) await sleep(startAt - now, this.signal);
      if (this.pause) await this.unpaused();
    } catch (error) {
      this.release(bytes);
      throw error;
    }
  }
}
