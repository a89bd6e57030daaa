// The control socket of an ssh master, by OpenSSH's PROTOCOL.mux. Every message is a length and that many bytes.
import { connect, type Socket } from 'node:net';
import { deferred, ignore } from '../../base/async.js';
import { ByteQueue } from '../../base/byte-queue.js';
import { KiB } from '../../base/bytes.js';
import { FieldReader } from '../../base/field-reader.js';
import { Arena } from '../channels/arena.js';
import { encodeFields, type Field } from '../channels/messages.js';
import type { PacketEvents, PacketLayer } from '../channels/wire.js';
import type { Endpoint } from '../connection.js';

const HELLO = 1;
const VERSION = 4;
const Request = { alive: 0x1000_0004, openForward: 0x1000_0006, closeForward: 0x1000_0007, proxy: 0x1000_000f };
const Reply = { ok: 0x8000_0001, alive: 0x8000_0005, remotePort: 0x8000_0007, proxy: 0x8000_000f };
const FORWARD_TYPES = { local: 1, remote: 2 };
/** In place of a port, this says that the host is the path of a socket. */
const PATH_PORT = 2 ** 32 - 2;
/** ssh's own limit. */
const LONGEST_MESSAGE = 256 * KiB;

/** Calls `onMessage` for each whole message. One that is too long ends the socket. */
export function readMessages(socket: Socket, onMessage: (message: Buffer) => void): void {
  const unread = new ByteQueue();
  let length: number | undefined;
  socket.on('data', (piece: Buffer) => {
    unread.push(piece);
    while (!socket.destroyed && unread.length >= (length ?? 4)) {
      const taken = unread.take(length ?? 4);
      length = length === undefined ? taken.readUInt32BE() : undefined;
      if (length === undefined) onMessage(taken);
      else if (length > LONGEST_MESSAGE) socket.destroy();
    }
  });
}

/** A connection to a master that makes one request. */
class ControlClient {
  readonly socket: Socket;
  /** Gets the messages that follow the reply. */
  onMessage: (message: Buffer) => void = ignore;
  /** The reply's type and the number that follows its id, if any. Undefined if the master is not there. */
  readonly reply: Promise<{ type: number; value?: number } | undefined>;

  constructor(path: string, type: number, fields: Field[] = []) {
    const reply = deferred<{ type: number; value?: number } | undefined>();
    this.reply = reply.promise;
    this.socket = connect(path).on('error', ignore);
    this.socket.on('close', () => reply.resolve(undefined));
    this.socket.write(encodeFields([encodeFields([HELLO, VERSION]), encodeFields([type, 0, ...fields])]));
    let count = 0;
    readMessages(this.socket, (message) => {
      if (++count > 2) this.onMessage(message);
      else if (message.length < 8) this.socket.destroy();
      else if (count === 2) {
        const value = message.length >= 12 ? new FieldReader(message, 8).uint32() : undefined;
        reply.resolve({ type: message.readUInt32BE(), value });
      }
    });
  }

  finish(): ControlClient['reply'] {
    return this.reply.finally(() => this.socket.destroy());
  }
}

export async function isAlive(path: string): Promise<boolean> {
  return (await new ControlClient(path, Request.alive).finish())?.type === Reply.alive;
}

/** Calls `onGone` when the master ends, until the returned function is called. */
export function watchMaster(path: string, onGone: () => void): () => void {
  const { socket } = new ControlClient(path, Request.alive);
  socket.on('close', onGone);
  return () => socket.off('close', onGone).destroy();
}

export interface MasterForward {
  side: keyof typeof FORWARD_TYPES;
  listen: Endpoint;
  target: Endpoint;
}

function forwardFields({ side, listen, target }: MasterForward): Field[] {
  // To a master an empty host is loopback, and "*" is every address.
  const fieldsOf = (end: Endpoint): Field[] => ('path' in end ? [end.path, PATH_PORT] : [end.host || '*', end.port]);
  return [FORWARD_TYPES[side], ...fieldsOf(listen), ...fieldsOf(target)];
}

/** Resolves to where the forward listens, with the port that the server chose, or to undefined if it does not. */
export async function openForward(path: string, forward: MasterForward): Promise<Endpoint | undefined> {
  const reply = await new ControlClient(path, Request.openForward, forwardFields(forward)).finish();
  if (reply?.type === Reply.remotePort) return { ...forward.listen, port: reply.value ?? 0 };
  return reply?.type === Reply.ok ? forward.listen : undefined;
}

export async function closeForward(path: string, forward: MasterForward): Promise<void> {
  await new ControlClient(path, Request.closeForward, forwardFields(forward)).finish();
}

/** Proxy mode (PROTOCOL.mux, section 9): the master passes the connection protocol's messages both ways. */
export class ProxiedPackets implements PacketLayer {
  readonly paused = false;
  /** After the length, and a padding length of zero. */
  readonly payloadStart = 5;
  readonly socket: Socket;
  private readonly arena: Arena;

  private constructor(
    private readonly client: ControlClient,
    private readonly whyEnded: () => Promise<string>,
  ) {
    this.socket = client.socket;
    this.arena = new Arena(this.socket);
  }

  /** Undefined if no master answers at `path`. */
  static async open(path: string, whyEnded: () => Promise<string>): Promise<ProxiedPackets | undefined> {
    const client = new ControlClient(path, Request.proxy);
    if ((await client.reply)?.type === Reply.proxy) return new ProxiedPackets(client, whyEnded);
    client.socket.destroy();
    return undefined;
  }

  start({ message, lost }: PacketEvents): void {
    this.client.onMessage = (packet) => message(packet.subarray(1));
    const report = (): void => void this.whyEnded().then(lost);
    if (this.socket.closed) report();
    else this.socket.on('close', report);
  }

  allocate(payloadSize: number): Buffer {
    const packet = this.arena.take(this.payloadStart + payloadSize);
    packet.writeUInt32BE(1 + payloadSize);
    packet[4] = 0;
    return packet;
  }

  send(packet: Buffer): void {
    this.socket.write(packet);
  }

  end(): void {
    this.socket.destroy();
  }
}
