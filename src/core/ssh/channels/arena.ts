import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { KiB } from '../../base/bytes.js';

/** Room for a whole batch of packets. */
const ARENA_BYTES = 320 * KiB;
/** Node's own pool serves smaller buffers, so a connection that moves little never needs an arena. */
const SMALLEST = 4 * KiB;

/** Memory for outgoing packets, used again whenever the socket has written all that it was given. */
export class Arena {
  private memory?: Buffer;
  private used = 0;

  constructor(private readonly socket: Duplex) {}

  /** The buffer must go to the socket before the next one is taken. */
  take(size: number): Buffer {
    if (this.socket.writableLength === 0) this.used = 0;
    // Another kind of stream may keep a buffer after it has called back.
    if (size < SMALLEST || this.used + size > ARENA_BYTES || !(this.socket instanceof Socket)) {
      return Buffer.allocUnsafe(size);
    }
    this.memory ??= Buffer.allocUnsafeSlow(ARENA_BYTES);
    this.used += size;
    return this.memory.subarray(this.used - size, this.used);
  }
}
