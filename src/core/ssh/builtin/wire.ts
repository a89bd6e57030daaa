import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Client } from 'ssh2';
import { GiB, KiB, MiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import { encodeMessage, type Field, Message } from './messages.js';
import { Ssh2Packets } from './ssh2-internals.js';

/** Packets are gathered up to this size for one system call, and channels wait while the socket holds more. */
const BATCH_BYTES = 256 * KiB;
/** Only a server that sends requests and reads no answers gets this much queued. */
const MOST_UNSENT_BYTES = 64 * MiB;
/** RFC 4253, section 9. */
const DEFAULT_REKEY_BYTES = GiB;
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** RekeyLimit. Zero means the default amount, and no limit in time. */
export interface RekeyLimit {
  bytes: number;
  seconds: number;
}

/** Bytes that copy themselves into a packet. */
export interface DataSource {
  copyTo(packet: Buffer, at: number, count: number): void;
}

/** Sends messages: in batches, no faster than the socket takes them, and under keys that it renews. */
export class Wire {
  readonly packets: Ssh2Packets;
  private readonly rekeyBytes: number;
  private readonly rekeyTimer?: NodeJS.Timeout;
  private bytesOut = 0;
  private bytesIn = 0;
  private held: Buffer[] = [];
  private heldBytes = 0;
  private readonly waiters = new Set<() => void>();
  private corked = false;
  private ended = false;

  constructor(
    client: Client,
    private readonly socket: Duplex,
    rekeyLimit: RekeyLimit,
    private readonly onLost: (why: string) => void,
  ) {
    this.packets = new Ssh2Packets(client);
    this.rekeyBytes = rekeyLimit.bytes || DEFAULT_REKEY_BYTES;
    if (rekeyLimit.seconds > 0) {
      this.rekeyTimer = setTimeout(() => this.rekey(), Math.min(rekeyLimit.seconds * 1000, LONGEST_TIMER_MS)).unref();
    }
    if (socket instanceof Socket) socket.setNoDelay(true);
    this.packets.handle({
      DISCONNECT: (_, reason, text) => onLost(`the server disconnected: ${printable(text) || `reason ${reason}`}`),
    });
    client.on('error', (error) => onLost(printable(describeCause(error))));
    client.on('handshake', () => this.useNewKeys());
    // Ahead of ssh2's own listeners, which free the ciphers and zlib so that any later packet throws.
    for (const event of ['end', 'close']) socket.prependListener(event, () => onLost('closed by the server'));
    socket.on('drain', () => this.wake());
    if (socket.destroyed || socket.readableEnded) process.nextTick(onLost, 'closed by the server');
  }

  /** Whether channel data must wait. */
  get blocked(): boolean {
    return this.ended || this.packets.rekeying || this.socket.writableLength >= BATCH_BYTES;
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
    this.bytesOut += count;
    if (this.bytesOut >= this.rekeyBytes) this.rekey();
  }

  countReceived(bytes: number): void {
    this.bytesIn += bytes;
    if (this.bytesIn >= this.rekeyBytes) this.rekey();
  }

  /** `politely` tells the server first, as far as the socket takes it without waiting. */
  end(politely: boolean): void {
    this.ended = true;
    clearTimeout(this.rekeyTimer);
    this.waiters.clear();
    if (politely && this.socket.writable && !this.socket.readableEnded) this.packets.disconnect();
    this.flush();
    this.socket.destroy();
  }

  private sendPayload(payload: Buffer): void {
    if (this.ended) return;
    if (this.packets.rekeying) {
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

  private rekey(): void {
    if (!this.ended && !this.packets.rekeying) this.packets.rekey();
  }

  private useNewKeys(): void {
    this.bytesOut = this.bytesIn = this.heldBytes = 0;
    this.rekeyTimer?.refresh();
    for (const payload of this.held.splice(0)) this.sendPayload(payload);
    this.wake();
  }
}
