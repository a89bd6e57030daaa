import { Queue } from './queue.js';

/** The unread bytes of a stream, kept in the pieces they came in so that a parser need not copy payloads. */
export class ByteQueue {
  length = 0;
  private readonly pieces = new Queue<Buffer>();
  private consumed = 0;

  push(piece: Buffer): void {
    if (piece.length === 0) return;
    this.pieces.push(piece);
    this.length += piece.length;
  }

  /** Removes `count` bytes without copying them. */
  takePieces(count: number): Buffer[] {
    if (count > this.length) throw new RangeError(`${count} bytes wanted, ${this.length} queued`);
    const taken: Buffer[] = [];
    this.length -= count;
    for (let left = count; left > 0; ) {
      const first = this.pieces.peek() as Buffer;
      const size = Math.min(left, first.length - this.consumed);
      taken.push(size === first.length ? first : first.subarray(this.consumed, this.consumed + size));
      left -= size;
      this.consumed += size;
      if (this.consumed === first.length) {
        this.pieces.shift();
        this.consumed = 0;
      }
    }
    return taken;
  }

  /** Removes `count` bytes as one buffer, copying only if they span pieces. */
  take(count: number): Buffer {
    const pieces = this.takePieces(count);
    return pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces, count);
  }
}
