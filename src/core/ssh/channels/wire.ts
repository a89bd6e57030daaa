import type { Duplex } from 'node:stream';
import { KiB, MiB } from '../../base/bytes.js';
import { encodeMessage, type Field, Message } from './messages.js';

/** Packets are gathered up to this size for one system call, and channels wait while the socket holds more. */
const BATCH_BYTES = 256 * KiB;
/** Only a server that sends requests and reads no answers gets this much queued. */
const MOST_UNSENT_BYTES = 64 * MiB;

export interface PacketEvents {
  /** A channel's data is only lent for the call. */
  message(payload: Buffer): void;
  /** It is no longer paused. */
  resumed(): void;
  lost(why: string): void;
}

/** What carries the connection protocol's messages: ssh2, or the control socket of an ssh. */
export interface PacketLayer {
  readonly socket: Duplex;
  /** Nothing may be sent meanwhile. */
  readonly paused: boolean;
  /** Where the payload begins in what allocate() returns. */
  readonly payloadStart: number;
  start(events: PacketEvents): void;
  /** A packet to fill in and send at once. */
  allocate(payloadSize: number): Buffer;
  send(packet: Buffer): void;
  /** `politely` tells the server first, as far as that needs no waiting. */
  end(politely: boolean): void;
}

/** Bytes that copy themselves into a packet. */
export interface DataSource {
  copyTo(packet: Buffer, at: number, count: number): void;
}

/** Sends messages in batches, and no faster than the socket takes them. */
export class Wire {
  private readonly socket: Duplex;
  private held: Buffer[] = [];
  private heldBytes = 0;
  private readonly waiters = new Set<() => void>();
  private corked = false;
  private ended = false;

  constructor(
    private readonly packets: PacketLayer,
    private readonly onLost: (why: string) => void,
  ) {
    this.socket = packets.socket;
    this.socket.on('drain', () => this.wake());
  }

  /** Whether channel data must wait. */
  get blocked(): boolean {
    return this.ended || this.packets.paused || this.socket.writableLength >= BATCH_BYTES;
  }

  /** Calls `resume` once data may be sent again. Waiters take turns, so that a busy channel starves no other. */
  wait(resume: () => void): void {
    this.waiters.add(resume);
  }

  send(type: number, ...fields: Field[]): void {
    this.sendPayload(encodeMessage(type, fields));
  }

  /** Only while not blocked. The bytes are copied once, straight into the packet. */
  sendData(channel: number, source: DataSource, count: number): void {
    const packet = this.packets.allocate(9 + count);
    const at = this.packets.payloadStart;
    packet[at] = Message.data;
    packet.writeUInt32BE(channel, at + 1);
    packet.writeUInt32BE(count, at + 5);
    source.copyTo(packet, at + 9, count);
    this.transmit(packet);
  }

  resume(): void {
    this.heldBytes = 0;
    for (const payload of this.held.splice(0)) this.sendPayload(payload);
    this.wake();
  }

  end(politely: boolean): void {
    this.ended = true;
    this.waiters.clear();
    this.flush();
    this.packets.end(politely);
  }

  private sendPayload(payload: Buffer): void {
    if (this.ended) return;
    if (this.packets.paused) {
      this.held.push(payload);
      this.heldBytes += payload.length;
    } else {
      const packet = this.packets.allocate(payload.length);
      packet.set(payload, this.packets.payloadStart);
      this.transmit(packet);
    }
    if (this.heldBytes + this.socket.writableLength > MOST_UNSENT_BYTES) this.onLost('the server has stopped reading');
  }

  private transmit(packet: Buffer): void {
    if (!this.corked) {
      this.corked = true;
      this.socket.cork();
      process.nextTick(this.flush);
    }
    this.packets.send(packet);
    if (this.socket.writableLength >= BATCH_BYTES) this.flush();
  }

  private readonly flush = (): void => {
    if (!this.corked) return;
    this.corked = false;
    this.socket.uncork();
  };

  private wake(): void {
    for (const resume of this.waiters) {
      if (this.blocked) return;
      this.waiters.delete(resume);
      resume();
    }
  }
}
