import { deferred } from '../../base/async.js';
import { type ConnectionLostError, RequestRefusedError } from '../../base/errors.js';
import { FieldReader, MalformedMessageError } from '../../base/field-reader.js';
import { Queue } from '../../base/queue.js';
import { printable } from '../../base/text.js';
import { connectionClosed, connectionLost } from '../failures.js';
import { type FarEnd, INITIAL_WINDOW, MuxChannel, PACKET_SIZE } from './channel.js';
import { type Field, Message } from './messages.js';
import { type PacketLayer, Wire } from './wire.js';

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
  confirm(farEnd: FarEnd): MuxChannel;
  refuse(why: string): void;
  fail(error: Error): void;
}

interface AwaitedReply {
  /** `data` is undefined for a refusal. */
  answer(data: Buffer | undefined): void;
  fail(error: Error): void;
}

/** Finds who takes a channel that the server opens. */
export type Router = (type: string, fields: FieldReader) => ((channel: MuxChannel) => void) | undefined;

/** The table of channels and global requests, and the one place that fails them all. */
export class Multiplexer {
  private readonly ending = deferred<Error | undefined>();
  readonly closed = this.ending.promise;
  /** Hears each global request of the server's, all of which are refused. */
  onRequest?: (name: string, fields: FieldReader) => void;
  private readonly wire: Wire;
  private readonly channels = new Map<number, MuxChannel>();
  private readonly openings = new Map<number, Opening>();
  private readonly replies = new Queue<AwaitedReply>();
  private nextId = 0;
  private failure?: ConnectionLostError;

  constructor(
    packets: PacketLayer,
    private readonly name: string,
    private readonly route: Router,
  ) {
    this.wire = new Wire(packets, (why) => this.lose(why));
    packets.start({
      message: (payload) => this.receive(payload),
      resumed: () => this.wire.resume(),
      lost: (why) => this.lose(why),
    });
  }

  /** `operation` begins the message of a refusal. */
  open<T extends MuxChannel>(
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
    this.end(connectionLost(this.name, why), false);
  }

  close(): void {
    this.end(connectionClosed(this.name), true);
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

  private receive(payload: Buffer): void {
    if (this.failure) return;
    const type = payload[0] as number;
    try {
      this.dispatch(type, new FieldReader(payload, 1));
    } catch (error) {
      if (!(error instanceof MalformedMessageError)) throw error;
      this.lose(`the server sent a malformed message of type ${type}`);
    }
  }

  private dispatch(type: number, fields: FieldReader): void {
    if (type === Message.globalRequest) {
      const name = fields.string();
      if (fields.boolean()) this.wire.send(Message.requestFailure);
      this.onRequest?.(name, fields);
    } else if (type === Message.requestSuccess || type === Message.requestFailure) {
      this.replies.shift()?.answer(type === Message.requestSuccess ? fields.rest() : undefined);
    } else if (type === Message.channelOpen) {
      this.accept(fields);
    } else if (type === Message.openConfirmation || type === Message.openFailure) {
      this.finishOpening(fields.uint32(), type === Message.openConfirmation, fields);
    } else if (type >= Message.windowAdjust && type <= Message.channelFailure) {
      const id = fields.uint32();
      const channel = this.channels.get(id);
      if (type === Message.close) this.channels.delete(id);
      if (channel) this.deliver(channel, type, fields);
    }
  }

  private deliver(channel: MuxChannel, type: number, fields: FieldReader): void {
    if (type === Message.data || type === Message.extendedData) {
      const extendedType = type === Message.data ? undefined : fields.uint32();
      if (!channel.onData(fields.bytes(), extendedType)) this.lose("the server overran a channel's window");
    } else if (type === Message.windowAdjust) channel.onCredit(fields.uint32());
    else if (type === Message.eof) channel.onEnd();
    else if (type === Message.close) channel.onClose();
    else if (type === Message.channelRequest) channel.onRequest(fields.string(), fields.boolean(), fields);
    else channel.onReply(type === Message.channelSuccess);
  }

  private finishOpening(id: number, confirmed: boolean, fields: FieldReader): void {
    const opening = this.openings.get(id);
    if (!opening) return;
    if (confirmed) this.channels.set(id, opening.confirm(readFarEnd(fields)));
    else opening.refuse(describeRefusal(fields.uint32(), fields.string()));
    this.openings.delete(id);
  }

  private accept(fields: FieldReader): void {
    const type = fields.string();
    const farEnd = readFarEnd(fields);
    const take = this.route(type, fields);
    if (!take || this.channels.size >= MOST_CHANNELS) {
      this.wire.send(Message.openFailure, farEnd.id, take ? RESOURCE_SHORTAGE : PROHIBITED, '', '');
      return;
    }
    const id = this.freeId();
    const channel = new MuxChannel(this.wire, farEnd);
    this.channels.set(id, channel);
    this.wire.send(Message.openConfirmation, farEnd.id, id, INITIAL_WINDOW, PACKET_SIZE);
    take(channel);
  }
}

function readFarEnd(fields: FieldReader): FarEnd {
  return { id: fields.uint32(), window: fields.uint32(), packetSize: fields.uint32() };
}

/** sshd describes every refusal but a failed connect as "open failed", which says less than the code. */
function describeRefusal(reason: number, description: string): string {
  const told = description === 'open failed' ? '' : printable(description);
  return told.replace(/^[A-Z](?=[a-z])/, (first) => first.toLowerCase()) || OPEN_FAILURES[reason] || 'refused';
}
