import { setMaxListeners } from 'node:events';

/** With no `timeout=`, how long a request may go without receiving a byte. */
export const STALL_MS = 120_000;

/** The time limit of one request. */
export class Deadline {
  private readonly controller = new AbortController();
  readonly signal: AbortSignal = this.controller.signal;
  private readonly timer: NodeJS.Timeout;

  constructor(private readonly timeoutMs: number) {
    const why = timeoutMs ? `timed out after ${timeoutMs / 1000} s` : `nothing came for ${STALL_MS / 1000} s`;
    this.timer = setTimeout(() => this.abort(why), timeoutMs || STALL_MS);
    setMaxListeners(0, this.signal);
  }

  /** Bytes have come. Reads that share a request each get the whole of `timeout=`, so `readEnded` restarts it. */
  progress(readEnded: boolean): void {
    if (readEnded || !this.timeoutMs) this.timer.refresh();
  }

  abort(why: string): void {
    this.controller.abort(new Error(why));
  }

  clear(): void {
    clearTimeout(this.timer);
  }
}
