// After login, ssh2 is a transport layer only: it frames, compresses, encrypts and exchanges keys. Its channels have
// a fixed window, ignore the socket's backpressure and take a drop for an end of file, so tsh runs its own. None of
// this is ssh2's public interface; ssh2-internals.test.ts fails when an upgrade moves it.
import { randomFillSync } from 'node:crypto';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Client } from 'ssh2';
import transportHandlers from 'ssh2/lib/protocol/handlers.js';
import { timerMs } from '../../base/async.js';
import { GiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import { Arena } from '../channels/arena.js';
import { Message } from '../channels/messages.js';
import type { PacketEvents, PacketLayer } from '../channels/wire.js';

import { lendWhile } from './ring-socket.js';

type PayloadHandler = (payload: Buffer) => unknown;

interface Protocol {
  _handlers: { DISCONNECT(protocol: unknown, reason: number, description: string): void };
  /** Each new decipher is given this. During a key exchange the current one has another. */
  _onPayload: PayloadHandler;
  _decipher: { _onPayload: PayloadHandler };
  _cipher: { encrypt(packet: Buffer): void };
  /** Set from our KEXINIT until the new keys are in use. */
  _kexinit: Buffer | undefined;
  /** Compression, or its absence. */
  _packetRW: {
    read: { read(payload: Buffer): Buffer };
    write: { allocStart: number; alloc(size: number): Buffer; finalize(packet: Buffer): Buffer };
  };
  rekey(): void;
  disconnect(reason: number): void;
}

/** RekeyLimit. Zero means the default amount, and no limit in time. */
export interface RekeyLimit {
  bytes: number;
  seconds: number;
}

/** RFC 4253, section 9. */
const DEFAULT_REKEY_BYTES = GiB;
const BY_APPLICATION = 11;
/** Lower numbers are the transport layer's and the login's (RFC 4251, section 7). */
const FIRST_CONNECTION_MESSAGE = 80;
const LAST_TRANSPORT_MESSAGE = 49;
const LARGEST_BLOCK = 16;

const randomPool = Buffer.allocUnsafeSlow(4096);
let randomLeft = 0;

function fillRandomly(packet: Buffer, at: number, count: number): void {
  if (randomLeft < count) randomLeft = randomFillSync(randomPool).length;
  for (let i = 0; i < count; i++) packet[at + i] = randomPool[--randomLeft] as number;
}

/** The packet layer of a client that has logged in. It also renews the keys, which ssh2 never does unasked. */
export class Ssh2Packets implements PacketLayer {
  private readonly protocol: Protocol;
  private readonly arena: Arena;
  /** How the current cipher frames a payload, by the payload's size modulo a block. */
  private framings: { padding: number; overhead: number }[] = [];
  private bytesOut = 0;
  private bytesIn = 0;
  private rekeyTimer?: NodeJS.Timeout;
  private ended = false;

  constructor(
    private readonly client: Client,
    readonly socket: Duplex,
    private readonly rekeyLimit: RekeyLimit,
  ) {
    this.protocol = (client as unknown as { _protocol: Protocol })._protocol;
    this.arena = new Arena(socket);
  }

  /** During a key exchange (RFC 4253, section 7.1). */
  get paused(): boolean {
    return this.protocol._kexinit !== undefined;
  }

  get payloadStart(): number {
    return this.protocol._packetRW.write.allocStart;
  }

  start({ message, resumed, lost }: PacketEvents): void {
    const { client, socket, protocol } = this;
    const onPayload: PayloadHandler = (payload) => this.receive(payload, message);
    if (protocol._decipher._onPayload === protocol._onPayload) protocol._decipher._onPayload = onPayload;
    protocol._onPayload = onPayload;
    protocol._handlers.DISCONNECT = (_, reason, text) =>
      lost(`the server disconnected: ${printable(text) || `reason ${reason}`}`);
    client.on('error', (error) => lost(printable(describeCause(error))));
    client.on('handshake', () => {
      this.bytesOut = this.bytesIn = 0;
      this.framings = [];
      this.rekeyTimer?.refresh();
      resumed();
    });
    if (this.rekeyLimit.seconds > 0) {
      this.rekeyTimer = setTimeout(() => this.rekey(), timerMs(this.rekeyLimit.seconds)).unref();
    }
    if (socket instanceof Socket) socket.setNoDelay(true);
    // During a key exchange, packets go to ssh2's own handlers, which keep parts of them.
    lendWhile(socket, () => !this.paused);
    // Ahead of ssh2's own listeners, which free the ciphers and zlib so that any later packet throws.
    for (const event of ['end', 'close']) socket.prependListener(event, () => lost('closed by the server'));
    if (socket.destroyed || socket.readableEnded) process.nextTick(lost, 'closed by the server');
  }

  /** ssh2's own allocation, with its call for random padding, costs a third as much as encrypting the packet. */
  allocate(payloadSize: number): Buffer {
    const framing = this.framings[payloadSize % LARGEST_BLOCK];
    if (!framing) {
      const model = this.protocol._packetRW.write.alloc(payloadSize);
      // With compression, framing comes later.
      if (this.payloadStart === 0) return model;
      this.framings[payloadSize % LARGEST_BLOCK] = {
        padding: model.readUInt8(4),
        overhead: model.length - payloadSize,
      };
      return model;
    }
    // RFC 4253, section 6.
    const packet = this.arena.take(payloadSize + framing.overhead);
    packet.writeUInt32BE(1 + payloadSize + framing.padding);
    packet[4] = framing.padding;
    fillRandomly(packet, 5 + payloadSize, framing.padding);
    return packet;
  }

  send(packet: Buffer): void {
    this.protocol._cipher.encrypt(this.protocol._packetRW.write.finalize(packet));
    this.bytesOut += packet.length;
    this.rekeyAfter(this.bytesOut);
  }

  end(politely: boolean): void {
    this.ended = true;
    clearTimeout(this.rekeyTimer);
    if (politely && this.socket.writable && !this.socket.readableEnded) this.protocol.disconnect(BY_APPLICATION);
    // After a plain close the kernel keeps sending, and an old write could arrive after its repeat and undo a newer one.
    const { socket } = this;
    if (!politely && socket instanceof Socket && socket.writable && socket.remotePort) socket.resetAndDestroy();
    else socket.destroy();
  }

  private receive(compressed: Buffer, deliver: PacketEvents['message']): unknown {
    if (compressed.length === 0 || this.ended) return undefined;
    const lent = this.protocol._packetRW.read.read(compressed);
    const type = lent[0] ?? 0;
    const payload = type === Message.data ? lent : Buffer.from(lent);
    if (type <= LAST_TRANSPORT_MESSAGE) return transportHandlers[type]?.(this.protocol, payload);
    if (type >= FIRST_CONNECTION_MESSAGE) deliver(payload);
    this.bytesIn += payload.length;
    this.rekeyAfter(this.bytesIn);
    return undefined;
  }

  private rekeyAfter(bytes: number): void {
    if (bytes >= (this.rekeyLimit.bytes || DEFAULT_REKEY_BYTES)) this.rekey();
  }

  rekey(): void {
    if (!this.ended && !this.paused) this.protocol.rekey();
  }
}
