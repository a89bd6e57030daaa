import type { Duplex } from 'node:stream';
import type { Client } from 'ssh2';
import { deferred, ignore } from '../../base/async.js';
import { ConnectionLostError, RequestRefusedError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import { printable, quoted } from '../../base/text.js';
import { BuiltinChannel, INITIAL_WINDOW, PACKET_SIZE } from './channel.js';
import { type Field, Message } from './messages.js';
import type { FarEnd, MessageHandlers, OpenRequest } from './ssh2-internals.js';
import { type RekeyLimit, Wire } from './wire.js';

/** Beyond this many channels, the server may open no more. OpenSSH has the same limit. */
const MOST_CHANNELS = 16_384;
// RFC 4254, section 5.1.
const PROHIBITED = 1;
const RESOURCE_SHORTAGE = 4;
const OPEN_FAILURES = [
  '',
  'administratively prohibited',
  'connect failed',
  'unknown channel type',
  'resource shortage',
];

interface Opening {
  confirm(farEnd: FarEnd): BuiltinChannel;
  refuse(why: string): void;
  fail(error: Error): void;
}

interface AwaitedReply {
  /** `data` is undefined for a refusal. */
  answer(data: Buffer | undefined): void;
  fail(error: Error): void;
}

/** Finds who takes a channel that the server opens. */
export type Router = (request: OpenRequest) => ((channel: BuiltinChannel) => void) | undefined;

/** The table of channels and global requests, and the one place that fails them all. */
export class Multiplexer {
  private readonly ending = deferred<Error | undefined>();
  readonly closed = this.ending.promise;
  private readonly wire: Wire;
  private readonly channels = new Map<number, BuiltinChannel>();
  private readonly openings = new Map<number, Opening>();
  private readonly replies = new Queue<AwaitedReply>();
  private nextId = 0;
  private failure?: ConnectionLostError;

  constructor(
    client: Client,
    socket: Duplex,
    private readonly name: string,
    rekeyLimit: RekeyLimit,
    private readonly route: Router,
  ) {
    this.wire = new Wire(client, socket, rekeyLimit, (why) => this.lose(why));
    this.wire.packets.handle(this.handlers());
    for (let i = 0; i < this.wire.packets.repliesOwed; i++) this.replies.push({ answer: ignore, fail: ignore });
  }

  /** `operation` begins the message of a refusal. */
  open<T extends BuiltinChannel>(
    Kind: new (wire: Wire, farEnd: FarEnd) => T,
    operation: string,
    type: string,
    ...fields: Field[]
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      const id = this.freeId();
      this.wire.send(Message.channelOpen, type, id, INITIAL_WINDOW, PACKET_SIZE, ...fields);
      this.openings.set(id, {
        confirm: (farEnd) => {
          const channel = new Kind(this.wire, farEnd);
          resolve(channel);
          return channel;
        },
        refuse: (why) => reject(new RequestRefusedError(`${operation}: ${why}`)),
        fail: reject,
      });
    });
  }

  /** Sends a global request. `read` gets the reply, or undefined for a refusal, before any later message is handled. */
  request<T>(name: string, fields: Field[], read: (data: Buffer | undefined) => T): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      this.wire.send(Message.globalRequest, name, true, ...fields);
      this.replies.push({ answer: (data) => resolve(read(data)), fail: reject });
    });
  }

  lose(why: string): void {
    this.end(new ConnectionLostError(`connection to ${quoted(this.name)} lost: ${why}`), false);
  }

  close(): void {
    this.end(new ConnectionLostError(`connection to ${quoted(this.name)} closed`), true);
  }

  private end(error: ConnectionLostError, onPurpose: boolean): void {
    if (this.failure) return;
    this.failure = error;
    this.wire.end(onPurpose);
    this.ending.resolve(onPurpose ? undefined : error);
    for (const channel of this.channels.values()) channel.onLost(error);
    for (const opening of this.openings.values()) opening.fail(error);
    while (this.replies.length > 0) this.replies.shift()?.fail(error);
    this.channels.clear();
    this.openings.clear();
  }

  private freeId(): number {
    do this.nextId = (this.nextId + 1) % 2 ** 31;
    while (this.channels.has(this.nextId) || this.openings.has(this.nextId));
    return this.nextId;
  }

  private handlers(): Omit<MessageHandlers, 'DISCONNECT'> {
    const { channels, replies, wire } = this;
    return {
      GLOBAL_REQUEST: (_, _name, wantReply) => wantReply && wire.send(Message.requestFailure),
      REQUEST_SUCCESS: (_, data) => replies.shift()?.answer(data ?? Buffer.alloc(0)),
      REQUEST_FAILURE: () => replies.shift()?.answer(undefined),
      CHANNEL_OPEN: (_, request) => this.accept(request),
      CHANNEL_OPEN_CONFIRMATION: (_, farEnd) => {
        const channel = this.takeOpening(farEnd.recipient)?.confirm(farEnd);
        if (channel) channels.set(farEnd.recipient, channel);
      },
      CHANNEL_OPEN_FAILURE: (_, id, reason, text) => this.takeOpening(id)?.refuse(describeRefusal(reason, text)),
      CHANNEL_WINDOW_ADJUST: (_, id, bytes) => channels.get(id)?.onCredit(bytes),
      CHANNEL_DATA: (_, id, data) => this.deliver(id, data),
      CHANNEL_EXTENDED_DATA: (_, id, data, type) => this.deliver(id, data, type),
      CHANNEL_EOF: (_, id) => channels.get(id)?.onEnd(),
      CHANNEL_CLOSE: (_, id) => {
        const channel = channels.get(id);
        channels.delete(id);
        channel?.onClose();
      },
      CHANNEL_REQUEST: (_, id, type, wantReply, data) => channels.get(id)?.onRequest(type, wantReply, data),
      CHANNEL_SUCCESS: (_, id) => channels.get(id)?.onReply(true),
      CHANNEL_FAILURE: (_, id) => channels.get(id)?.onReply(false),
    };
  }

  private takeOpening(id: number): Opening | undefined {
    const opening = this.openings.get(id);
    this.openings.delete(id);
    return opening;
  }

  private deliver(id: number, data: Buffer, extendedType?: number): void {
    if (this.channels.get(id)?.onData(data, extendedType) === false) this.lose("the server overran a channel's window");
    this.wire.countReceived(data.length);
  }

  private accept(request: OpenRequest): void {
    if (this.failure) return;
    const take = this.route(request);
    if (!take || this.channels.size >= MOST_CHANNELS) {
      this.wire.send(Message.openFailure, request.sender, take ? RESOURCE_SHORTAGE : PROHIBITED, '', '');
      return;
    }
    const id = this.freeId();
    const channel = new BuiltinChannel(this.wire, request);
    this.channels.set(id, channel);
    this.wire.send(Message.openConfirmation, request.sender, id, INITIAL_WINDOW, PACKET_SIZE);
    take(channel);
  }
}

/** sshd describes every refusal but a failed connect as "open failed", which says less than the code. */
function describeRefusal(reason: number, description: string): string {
  const told = description === 'open failed' ? '' : printable(description);
  return told.replace(/^[A-Z](?=[a-z])/, (first) => first.toLowerCase()) || OPEN_FAILURES[reason] || 'refused';
}
