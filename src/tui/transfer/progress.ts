import type { Transfer, TransferStatus } from '../../core/transfer/transfer.js';
import { RateMeter } from '../parts/rate-meter.js';

export interface Sample {
  status: TransferStatus;
  /** Bytes a second. */
  rate: number;
  /** Earlier rates, oldest first. */
  history: readonly number[];
  /** Undefined while the total or the rate is unknown. */
  msLeft?: number;
}

/** Until the windows have opened, an estimate would be many times too long. */
const WARM_UP_MS = 2000;

/** Adds what only time tells to a transfer's status. */
export class Progress {
  private readonly bytes = new RateMeter();
  private readonly files = new RateMeter();
  private movingSinceMs = Infinity;

  constructor(private readonly transfer: Transfer) {
    transfer.subscribe(({ type }) => type === 'reconnected' && this.restart());
  }

  sample(): Sample {
    const status = this.transfer.status();
    if (status.phase === 'paused' || status.phase === 'connecting') this.restart();
    if (status.bytesSent + status.filesDone > 0) this.movingSinceMs = Math.min(this.movingSinceMs, status.elapsedMs);
    this.bytes.record(status.bytesSent, status.elapsedMs);
    this.files.record(status.filesDone, status.elapsedMs);
    return { status, rate: this.bytes.rate, history: this.bytes.history, msLeft: this.msLeft(status) };
  }

  /** Time in which nothing could move says nothing of the time left. */
  private restart(): void {
    this.bytes.restart();
    this.files.restart();
  }

  private msLeft(status: TransferStatus): number | undefined {
    if (status.counting || status.phase !== 'copying' || status.elapsedMs - this.movingSinceMs < WARM_UP_MS)
      return undefined;
    // Empty files take time too.
    if (status.bytesTotal === 0) return this.files.msFor(status.filesTotal - status.filesDone);
    return this.bytes.msFor(status.bytesTotal - status.bytesDone);
  }
}
