import type { Duplex } from 'node:stream';
import { allEnded, deferred, ignore } from '../../base/async.js';
import { GiB, MiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import { type BlockDevice, DiskError, type Extent, type ZeroFlags } from '../device.js';
import { Command, CommandFlag, Errno, ExportFlag, Magic, writeUInt64 } from '../protocol.js';
import type { Negotiated } from './handshake.js';
import { type Pending, ProtocolError, ReplyParser } from './replies.js';
import type { ByteSink } from './transport.js';

/** What a server must take if it names no limit (proto.md, "Size constraints"). */
const DEFAULT_MAX_PAYLOAD = 32 * MiB;
/** The length field has 32 bits. */
const LONGEST_RANGE = 2 * GiB;
const WAIT_FOR_GOODBYE_MS = 2000;
/** With no time limit given, how long a server may stall in the middle of a handshake or a reply. */
export const STALL_MS = 60_000;

const COMMAND_NAMES = ['read', 'write', 'disconnect', 'flush', 'trim', 'cache', 'zero', 'block status'];

interface Request extends Pending {
  /** A write's bytes are still in the socket's queue. */
  unsent: boolean;
  resolve(request: Pending): void;
  reject(error: Error): void;
}

/** A connection to an NBD server after its handshake: many requests at once, answered in any order. */
export class NbdClient {
  /** Why it can no longer be used. */
  failure?: string;
  private readonly pending = new Map<number, Request>();
  private readonly stream: Duplex;
  private readonly ended = deferred();
  private readonly watchdog: NodeJS.Timeout;
  private nextCookie = 1;
  private corked = false;
  private closing = false;

  /** `name` is the server's, for errors. With `timeoutMs`, it may be silent no longer while requests wait. */
  constructor(
    private readonly negotiated: Negotiated,
    private readonly name: string,
    timeoutMs = 0,
  ) {
    const { stream, divert } = negotiated.transport;
    this.stream = stream;
    const parser = new ReplyParser(negotiated, this.pending, (request) => this.settle(request));
    const limitMs = timeoutMs || STALL_MS;
    this.watchdog = setTimeout(() => {
      if (parser.midReply || (timeoutMs && this.pending.size > 0)) this.fail(`nothing came for ${limitMs / 1000} s`);
    }, limitMs).unref();
    const sink = this.guard(parser);
    stream.on('error', (error) => this.fail(describeCause(error)));
    for (const event of ['end', 'close']) stream.on(event, () => this.fail('the server closed the connection'));
    if (stream.readableLength > 0) this.fail('the server sent more than the handshake');
    if (!stream.readable) this.fail('the server closed the connection');
    divert?.(sink);
    stream.on('data', sink.push).resume();
  }

  /** The export, with just the abilities that the server offers. Closing is left to the caller. */
  device(): BlockDevice {
    const { size, flags, blockSize, description, allocationContext } = this.negotiated;
    const offers = (flag: number): boolean => (flags & ExportFlag.HAS_FLAGS) !== 0 && (flags & flag) !== 0;
    const when = <F>(offered: boolean, method: F): F | undefined => (offered ? method : undefined);
    const payload = Math.min(blockSize?.maximum ?? Infinity, DEFAULT_MAX_PAYLOAD);
    const ranged = (command: number, bits: number, offset: number, length: number): Promise<unknown> =>
      inPieces(length, LONGEST_RANGE, (at, count) => this.send(command, bits, offset + at, count));
    const carrying = (command: number, bits: number, offset: number, bytes: Buffer): Promise<unknown> =>
      inPieces(bytes.length, payload, (at, count) =>
        this.send(command, bits, offset + at, count, count === bytes.length ? bytes : bytes.subarray(at, at + count)),
      );
    const fua = (flags: ZeroFlags): number => (flags.fua ? CommandFlag.FUA : 0);
    const zeroBits = (flags: ZeroFlags): number =>
      fua(flags) | (flags.mayTrim ? 0 : CommandFlag.NO_HOLE) | (flags.fast ? CommandFlag.FAST_ZERO : 0);
    return {
      size,
      blockSize,
      description,
      fua: offers(ExportFlag.SEND_FUA),
      fastZero: offers(ExportFlag.SEND_FAST_ZERO),
      multiConn: offers(ExportFlag.CAN_MULTI_CONN),
      rotational: offers(ExportFlag.ROTATIONAL),
      read: (buffer, offset) => carrying(Command.READ, 0, offset, buffer),
      write: when(!offers(ExportFlag.READ_ONLY), (data, offset, flags) =>
        carrying(Command.WRITE, fua(flags), offset, data),
      ),
      flush: when(offers(ExportFlag.SEND_FLUSH), () => this.send(Command.FLUSH, 0, 0, 0)),
      trim: when(offers(ExportFlag.SEND_TRIM), (offset, length, flags) =>
        ranged(Command.TRIM, fua(flags), offset, length),
      ),
      zero: when(offers(ExportFlag.SEND_WRITE_ZEROES), (offset, length, flags) =>
        ranged(Command.WRITE_ZEROES, zeroBits(flags), offset, length),
      ),
      cache: when(offers(ExportFlag.SEND_CACHE), (offset, length) => ranged(Command.CACHE, 0, offset, length)),
      extents: when(allocationContext !== undefined, (offset, length, { one }) => this.extents(offset, length, one)),
    };
  }

  /** Says goodbye, and gives the server a moment to finish what it has been asked. */
  async close(): Promise<void> {
    if (!this.closing && !this.failure) this.stream.end(requestHeader(Command.DISC, 0, this.nextCookie++, 0, 0));
    this.closing = true;
    const timer = setTimeout(() => this.fail('the connection was closed'), WAIT_FOR_GOODBYE_MS);
    await this.ended.promise;
    clearTimeout(timer);
  }

  private async extents(offset: number, length: number, one = false): Promise<Extent[]> {
    const bits = one ? CommandFlag.REQ_ONE : 0;
    return (await this.send(Command.BLOCK_STATUS, bits, offset, Math.min(length, LONGEST_RANGE))).extents ?? [];
  }

  private send(command: number, bits: number, offset: number, length: number, bytes?: Buffer): Promise<Pending> {
    return new Promise((resolve, reject) => {
      if (this.failure || this.closing) throw this.error(command, 'EIO', this.failure ?? 'the connection was closed');
      const { size, blockSize: { minimum = 1 } = {} } = this.negotiated;
      if (offset % minimum !== 0 || (length % minimum !== 0 && offset + length !== size)) {
        throw this.error(command, 'EINVAL', `the server takes only whole blocks of ${minimum} bytes`);
      }
      const cookie = this.nextCookie++;
      const unsent = command === Command.WRITE;
      const request: Request = { command, offset, buffer: unsent ? undefined : bytes, unsent, resolve, reject };
      if (this.pending.size === 0) this.watchdog.refresh();
      this.pending.set(cookie, request);
      this.corkForThisTurn();
      this.stream.write(requestHeader(command, bits, cookie, offset, length));
      if (!unsent) return;
      this.stream.write(bytes, () => {
        request.unsent = false;
        if (!this.failure) this.watchdog.refresh();
      });
    });
  }

  private corkForThisTurn(): void {
    if (this.corked) return;
    this.corked = true;
    this.stream.cork();
    process.nextTick(() => {
      this.corked = false;
      this.stream.uncork();
    });
  }

  private settle(request: Request): void {
    const { command, error } = request;
    const finish = (): void => {
      if (!error) request.resolve(request);
      else {
        const code = Object.entries(Errno).find(([, errno]) => errno === error.errno)?.[0] ?? 'EINVAL';
        // Passed on, ESHUTDOWN would tell our own client that this server is stopping.
        const why = `the server answered ${code}${error.message && `: ${error.message}`}`;
        request.reject(this.error(command, code === 'ESHUTDOWN' ? 'EIO' : code, why));
      }
    };
    // A write's buffer is lent, so it cannot go back while the stream still holds it. Callbacks come in order.
    if (request.unsent && this.stream.writable) this.stream.write(Buffer.alloc(0), finish);
    else finish();
  }

  private guard(parser: ByteSink): ByteSink {
    const attempt = (step: () => void): void => {
      if (this.failure) return;
      this.watchdog.refresh();
      try {
        step();
      } catch (error) {
        this.fail(
          error instanceof ProtocolError ? `the server broke the protocol: ${error.message}` : describeCause(error),
        );
      }
    };
    return {
      push: (piece) => attempt(() => parser.push(piece)),
      filled: (count) => attempt(() => parser.filled(count)),
      space: () => (this.failure ? undefined : parser.space()),
    };
  }

  private fail(why: string): void {
    if (this.failure) return;
    this.failure = why;
    clearTimeout(this.watchdog);
    this.stream.on('error', ignore).destroy();
    for (const { command, reject } of this.pending.values()) reject(this.error(command, 'EIO', why));
    this.pending.clear();
    this.ended.resolve();
  }

  private error(command: number, code: string, why: string): DiskError {
    return new DiskError(code, `${COMMAND_NAMES[command]} on ${this.name}: ${why}`);
  }
}

function requestHeader(command: number, bits: number, cookie: number, offset: number, length: number): Buffer {
  const header = Buffer.allocUnsafe(28);
  header.writeUInt32BE(Magic.REQUEST, 0);
  header.writeUInt16BE(bits, 4);
  header.writeUInt16BE(command, 6);
  writeUInt64(header, cookie, 8);
  writeUInt64(header, offset, 16);
  header.writeUInt32BE(length, 24);
  return header;
}

/** Splits what is too long for one request. */
function inPieces(
  length: number,
  most: number,
  send: (at: number, count: number) => Promise<unknown>,
): Promise<unknown> {
  if (length <= most) return send(0, length);
  const pieces = Array.from({ length: Math.ceil(length / most) }, (_, i) =>
    send(i * most, Math.min(most, length - i * most)),
  );
  return allEnded(pieces);
}
