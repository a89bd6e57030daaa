// After login, ssh2 is used as a transport layer only: it frames, encrypts, rekeys and parses. Its channels have a
// fixed window, ignore the socket's backpressure and take a drop for an end of file, so tsh runs its own. None of
// this is ssh2's public interface; ssh2-internals.test.ts fails when an upgrade moves it.
import type { Client } from 'ssh2';

export interface FarEnd {
  sender: number;
  window: number;
  packetSize: number;
}

export interface OpenRequest extends FarEnd {
  type: string;
  data: { destIP?: string; destPort?: number; srcIP?: string; srcPort?: number; socketPath?: string };
}

/** The messages as ssh2 parses them. The first argument is its protocol object. */
export interface MessageHandlers {
  DISCONNECT(_: unknown, reason: number, description: string): void;
  GLOBAL_REQUEST(_: unknown, name: string, wantReply: boolean): void;
  REQUEST_SUCCESS(_: unknown, data: Buffer | null): void;
  REQUEST_FAILURE(_: unknown): void;
  CHANNEL_OPEN(_: unknown, request: OpenRequest): void;
  CHANNEL_OPEN_CONFIRMATION(_: unknown, farEnd: FarEnd & { recipient: number }): void;
  CHANNEL_OPEN_FAILURE(_: unknown, id: number, reason: number, description: string): void;
  CHANNEL_WINDOW_ADJUST(_: unknown, id: number, bytes: number): void;
  CHANNEL_DATA(_: unknown, id: number, data: Buffer): void;
  CHANNEL_EXTENDED_DATA(_: unknown, id: number, data: Buffer, type: number): void;
  CHANNEL_EOF(_: unknown, id: number): void;
  CHANNEL_CLOSE(_: unknown, id: number): void;
  CHANNEL_REQUEST(_: unknown, id: number, type: string, wantReply: boolean, data: unknown): void;
  CHANNEL_SUCCESS(_: unknown, id: number): void;
  CHANNEL_FAILURE(_: unknown, id: number): void;
}

interface Protocol {
  _handlers: MessageHandlers;
  /** Set from our KEXINIT until the new keys are in use. */
  _kexinit: Buffer | undefined;
  _cipher: { encrypt(packet: Buffer): void };
  _packetRW: { write: { allocStart: number; alloc(size: number): Buffer; finalize(packet: Buffer): Buffer } };
  rekey(): void;
  disconnect(reason: number): void;
}

const BY_APPLICATION = 11;

/** The packet layer of a client that has logged in. */
export class Ssh2Packets {
  private readonly protocol: Protocol;
  /** Global requests that ssh2 sent by itself (it asks for proof of host keys), whose replies are yet to come. */
  readonly repliesOwed: number;

  constructor(client: Client) {
    const inside = client as unknown as { _protocol: Protocol; _callbacks: unknown[] };
    this.protocol = inside._protocol;
    this.repliesOwed = inside._callbacks.length;
  }

  handle(handlers: Partial<MessageHandlers>): void {
    Object.assign(this.protocol._handlers, handlers);
  }

  /** Nothing may be sent meanwhile (RFC 4253, section 7.1). The client emits 'handshake' when it is over. */
  get rekeying(): boolean {
    return this.protocol._kexinit !== undefined;
  }

  /** Where the payload begins in what allocate() returns. */
  get payloadStart(): number {
    return this.protocol._packetRW.write.allocStart;
  }

  /** A packet to fill in and send at once. */
  allocate(payloadSize: number): Buffer {
    return this.protocol._packetRW.write.alloc(payloadSize);
  }

  send(packet: Buffer): void {
    this.protocol._cipher.encrypt(this.protocol._packetRW.write.finalize(packet));
  }

  rekey(): void {
    this.protocol.rekey();
  }

  disconnect(): void {
    this.protocol.disconnect(BY_APPLICATION);
  }
}
