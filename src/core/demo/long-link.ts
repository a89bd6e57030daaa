import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { MiB } from '../base/bytes.js';
import { Queue } from '../base/queue.js';

export interface LinkShape {
  rttMs: number;
  bitsPerSecond: number;
}

/** About what Linux's default buffers let one TCP connection have unacknowledged. */
const TCP_WINDOW = 3.2 * MiB;

/** A simulated link. Its connections share its rate, and each carries one TCP window a round trip. */
export class LongLink {
  private readonly inward: Wire;
  private readonly outward: Wire;

  constructor(shape: LinkShape) {
    this.inward = new Wire(shape);
    this.outward = new Wire(shape);
  }

  /** The socket as it looks from the link's far end. */
  carry(socket: Socket): Duplex {
    const [inward, outward] = [new Flow(this.inward), new Flow(this.outward)];
    const farEnd = new Duplex({
      read: () => {},
      write: (piece: Buffer, _, next) => outward.send(piece.length, () => socket.write(piece), next),
      final: (next) => outward.send(0, () => socket.end(), next),
    });
    socket.on('data', (piece: Buffer) => {
      socket.pause();
      inward.send(
        piece.length,
        () => farEnd.push(piece),
        () => socket.resume(),
      );
    });
    socket.on('error', () => farEnd.destroy()).on('close', () => farEnd.destroy());
    farEnd.on('close', () => socket.destroy());
    return farEnd;
  }
}

/** One direction of the link. */
class Wire {
  private readonly arrivals = new Timeline();
  private readonly acknowledgements = new Timeline();
  private freeAt = 0;

  constructor(private readonly shape: LinkShape) {}

  send(size: number, arrive: () => void, acknowledged: () => void): void {
    const { rttMs, bitsPerSecond } = this.shape;
    this.freeAt = Math.max(this.freeAt, performance.now()) + (size * 8000) / bitsPerSecond;
    this.arrivals.add(this.freeAt + rttMs / 2, arrive);
    this.acknowledgements.add(this.freeAt + rttMs, acknowledged);
  }
}

/** One direction of one connection. */
class Flow {
  private unacknowledged = 0;
  private waiting?: () => void;

  constructor(private readonly wire: Wire) {}

  /** Calls `next` when the window has room for more. */
  send(size: number, arrive: () => void, next: () => void): void {
    this.unacknowledged += size;
    this.waiting = next;
    this.wire.send(size, arrive, () => {
      this.unacknowledged -= size;
      this.carryOn();
    });
    this.carryOn();
  }

  private carryOn(): void {
    const { waiting } = this;
    if (this.unacknowledged >= TCP_WINDOW) return;
    this.waiting = undefined;
    waiting?.();
  }
}

/** Runs actions, which are added in order of time, from one timer. */
class Timeline {
  private readonly entries = new Queue<{ at: number; action(): void }>();
  private timer?: NodeJS.Timeout;

  add(at: number, action: () => void): void {
    this.entries.push({ at, action });
    this.schedule();
  }

  private schedule(): void {
    const first = this.entries.peek();
    if (first) this.timer ??= setTimeout(() => this.runDue(), Math.max(1, first.at - performance.now()));
  }

  private runDue(): void {
    const now = performance.now();
    while ((this.entries.peek()?.at ?? Infinity) <= now) this.entries.shift()?.action();
    this.timer = undefined;
    this.schedule();
  }
}
