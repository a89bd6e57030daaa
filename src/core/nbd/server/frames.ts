import { KiB, MiB } from '../../base/bytes.js';

/** Room before the payload for a reply's header, so that both go out as one piece. It keeps the payload aligned. */
export const HEADROOM = 64;
/** Room after the payload for the next request's header, so that both come in with one system call. */
const TAILROOM = 64;
const SMALLEST = 4 * KiB;
const MOST_IDLE = 48 * MiB;

/**
 * Buffers for the payloads of requests. A fresh large buffer costs more in page faults and garbage collection than
 * filling it does, so they are used again.
 */
export class FramePool {
  private readonly idle = new Map<number, Buffer[]>();
  private idleBytes = 0;

  /** At least HEADROOM + `length` + TAILROOM bytes of rubbish. */
  take(length: number): Buffer {
    const size = frameSize(length);
    const frame = this.idle.get(size)?.pop();
    if (!frame) return Buffer.allocUnsafeSlow(size);
    this.idleBytes -= size;
    return frame;
  }

  give(frame: Buffer): void {
    if (frame.length > MOST_IDLE) return;
    // Sizes that are no longer asked for must not keep the room.
    if (this.idleBytes + frame.length > MOST_IDLE) this.clear();
    this.idleBytes += frame.length;
    const same = this.idle.get(frame.length);
    if (same) same.push(frame);
    else this.idle.set(frame.length, [frame]);
  }

  clear(): void {
    this.idle.clear();
    this.idleBytes = 0;
  }
}

export function frameSize(length: number): number {
  return HEADROOM + (length <= SMALLEST ? SMALLEST : 1 << (32 - Math.clz32(length - 1))) + TAILROOM;
}
