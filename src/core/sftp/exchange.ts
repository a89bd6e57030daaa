import { deferred } from '../base/async.js';
import { takeBlock } from '../base/blocks.js';
import { KiB, MiB, totalLength } from '../base/bytes.js';
import { ConnectionLostError, describeCause, toError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Channel } from '../ssh/connection.js';
import { connectionLost, LOGIN_SCRIPT_HINT } from '../ssh/failures.js';
import { FieldReader, FieldWriter, Packet, ProtocolError, VERSION } from './protocol.js';

/** OpenSSH stops at 256 KiB, but other servers send a whole large directory in one reply. */
const LARGEST_PACKET = 16 * MiB;
const LONGEST_PREAMBLE = 64 * KiB;
const PREAMBLE_PATIENCE_MS = 10_000;
/** Length, type, and the request's id or the version. */
const HEADER_SIZE = 9;
const VERSION_MARK = Buffer.of(Packet.VERSION, 0, 0, 0, VERSION);

/** What a client says first. */
export const INIT_PACKET = new FieldWriter().uint32(5).byte(Packet.INIT).uint32(VERSION).bytes();

export interface Reply {
  type: number;
  /** All that follows the id. */
  fields: FieldReader;
}

interface Pending {
  sentAt: number;
  resolve(reply: Reply): void;
  reject(error: Error): void;
}

/** Frames SFTP on a stream and pairs replies with requests. When the stream ends, every waiting request fails. */
export class Exchange {
  /** The quickest answer so far. */
  leastRoundTripMs = Infinity;
  private readonly greeting = deferred<Map<string, string>>();
  private readonly ending = deferred<Error>();
  /** The server's extensions, once it has answered. */
  readonly started = this.greeting.promise;
  readonly closed = this.ending.promise;

  private readonly pending = new Map<number, Pending>();
  private readonly header = Buffer.alloc(HEADER_SIZE);
  private body?: Buffer;
  /** How much has come of the body or, before there is one, of the header. */
  private filled = 0;
  private preamble: Buffer | undefined = Buffer.alloc(0);
  private preambleTimer?: NodeJS.Timeout;

  private failure?: Error;
  private nextId = 0;

  constructor(
    private readonly stream: Channel,
    private readonly peer: string,
  ) {
    const receive = (piece: Buffer): void => this.receive(piece);
    if (stream.lendTo) stream.lendTo(receive);
    else stream.on('data', receive);
    stream.on('error', (error) =>
      this.close(error instanceof ConnectionLostError ? error : this.lost(describeCause(error))),
    );
    for (const event of ['end', 'close'])
      stream.on(event, () => this.close(this.preambleError() ?? this.lost('the SFTP server ended')));
  }

  get waiting(): number {
    return this.pending.size;
  }

  /** `payload` follows the fields without being copied. */
  request(type: number, fill: (fields: FieldWriter) => void, payload: readonly Buffer[] = []): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      const id = this.nextId;
      this.nextId = (id + 1) >>> 0;
      const fields = new FieldWriter().uint32(0).byte(type).uint32(id);
      fill(fields);
      const head = fields.bytes();
      head.writeUInt32BE(head.length - 4 + totalLength(payload));
      this.pending.set(id, { sentAt: performance.now(), resolve, reject });
      // Requests made in one turn share SSH packets.
      if (!this.stream.writableCorked) {
        this.stream.cork();
        process.nextTick(() => this.stream.uncork());
      }
      this.stream.write(head);
      for (const piece of payload) this.stream.write(piece);
    });
  }

  close(reason: Error = this.lost('closed')): void {
    if (this.failure) return;
    this.failure = reason;
    clearTimeout(this.preambleTimer);
    this.ending.resolve(reason);
    this.greeting.reject(reason);
    for (const { reject } of this.pending.values()) reject(reason);
    this.pending.clear();
    this.stream.destroy();
  }

  private lost(cause: string): Error {
    return connectionLost(this.peer, cause);
  }

  private receive(piece: Buffer): void {
    if (this.failure) return;
    try {
      this.assemble(this.preamble ? this.skipPreamble(this.preamble, piece) : piece);
    } catch (error) {
      const { message, hint } = toError(error) as ProtocolError;
      this.close(new ProtocolError(`talk to ${quoted(this.peer)}: ${message}`, { hint }));
    }
  }

  /** Login scripts print things. Returns the bytes from the version packet on, or none while it has not come. */
  private skipPreamble(earlier: Buffer, piece: Buffer): Buffer {
    const seen = Buffer.concat([earlier, piece]);
    const mark = seen.indexOf(VERSION_MARK, 4);
    if (mark >= 0) {
      this.preamble = undefined;
      clearTimeout(this.preambleTimer);
      return seen.subarray(mark - 4);
    }
    this.preamble = seen;
    const giveUp = (): void => this.close(this.preambleError());
    if (seen.length > LONGEST_PREAMBLE) giveUp();
    else this.preambleTimer ??= setTimeout(giveUp, PREAMBLE_PATIENCE_MS);
    return seen.subarray(0, 0);
  }

  private preambleError(): Error | undefined {
    if (!this.preamble?.length) return undefined;
    const start = quoted(this.preamble.toString('utf8', 0, 80).trim());
    return new ProtocolError(`start SFTP on ${quoted(this.peer)}: the server printed ${start} in place of SFTP 3`, {
      hint: LOGIN_SCRIPT_HINT,
    });
  }

  /** Copies bytes into the packets that they belong to. */
  private assemble(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      const copied = bytes.copy(this.body ?? this.header, this.filled, at);
      at += copied;
      this.filled += copied;
      if (!this.body && this.filled === HEADER_SIZE) {
        const length = this.header.readUInt32BE(0);
        if (length < 5 || length > LARGEST_PACKET)
          throw new ProtocolError(`an SFTP packet claims to be ${length} bytes long`);
        this.body = takeBlock(length - 5);
        this.filled = 0;
      }
      if (this.body?.length === this.filled) {
        const fields = new FieldReader(this.body);
        this.body = undefined;
        this.filled = 0;
        this.deliver(this.header.readUInt8(4), this.header.readUInt32BE(5), fields);
      }
    }
  }

  private deliver(type: number, id: number, fields: FieldReader): void {
    if (type === Packet.VERSION) {
      const extensions = new Map<string, string>();
      while (fields.remaining > 0) extensions.set(fields.string(), fields.string());
      this.greeting.resolve(extensions);
      return;
    }
    const request = this.pending.get(id);
    if (!request) throw new ProtocolError('the server answered an SFTP request that was not made');
    this.pending.delete(id);
    this.leastRoundTripMs = Math.min(this.leastRoundTripMs, performance.now() - request.sentAt);
    request.resolve({ type, fields });
  }
}
