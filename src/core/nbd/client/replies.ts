import { fromBytes, MiB } from '../../base/bytes.js';
import { printable } from '../../base/text.js';
import type { Extent } from '../device.js';
import { Chunk, ChunkFlag, Command, MAX_STRING, Magic, readUInt64, State } from '../protocol.js';
import type { ByteSink } from './transport.js';

const SIMPLE_HEADER = 16;
const CHUNK_HEADER = 20;
/** A million extents, which is the most that proto.md lets a server send. */
const LONGEST_BLOCK_STATUS = 4 + 8 * MiB;
const LONGEST_ERROR = 6 + MAX_STRING + 8;
const MOST_FRAGMENTS = 65_536;

/** The server broke the protocol, so nothing more that it says can be relied on. */
export class ProtocolError extends Error {}

/** A request that waits for its reply. The parser fills in the last three. */
export interface Pending {
  command: number;
  offset: number;
  /** Where a read's bytes go. */
  buffer?: Buffer;
  /** The parts of `buffer` that chunks have filled. */
  fragments?: [start: number, end: number][];
  extents?: Extent[];
  error?: { errno: number; message: string };
}

/** What the handshake agreed on. */
export interface ReplyRules {
  structured: boolean;
  allocationContext?: number;
}

/** Reads simple and structured replies, and checks each against its request (proto.md, "Transmission"). */
export class ReplyParser<P extends Pending> implements ByteSink {
  private readonly header = Buffer.alloc(CHUNK_HEADER);
  private readonly simpleHeader = this.header.subarray(0, SIMPLE_HEADER);
  private readonly chunkLength = this.header.subarray(SIMPLE_HEADER);
  private readonly dataOffset = Buffer.alloc(8);
  /** The bytes that are awaited, and what to do when they are all there. */
  private target: Buffer = this.simpleHeader;
  private have = 0;
  private next: () => void = this.onHeader;

  /** `pending` is by cookie. A request leaves it as it is handed to `answered`. */
  constructor(
    private readonly rules: ReplyRules,
    private readonly pending: Map<number, P>,
    private readonly answered: (request: P) => void,
  ) {}

  get midReply(): boolean {
    return this.have > 0 || this.target !== this.simpleHeader;
  }

  push(piece: Buffer): void {
    for (let used = 0; used < piece.length; ) {
      const count = piece.copy(this.target, this.have, used);
      used += count;
      this.filled(count);
    }
  }

  space(): Buffer | undefined {
    return this.midReply ? this.target.subarray(this.have) : undefined;
  }

  filled(count: number): void {
    this.have += count;
    if (this.have === this.target.length) this.next();
  }

  private expect(target: Buffer, next: () => void): void {
    this.target = target;
    this.have = 0;
    this.next = next;
    if (target.length === 0) this.next();
  }

  private onHeader(): void {
    const magic = this.header.readUInt32BE(0);
    const structured = magic === Magic.STRUCTURED_REPLY && this.rules.structured;
    if (!structured && magic !== Magic.SIMPLE_REPLY)
      throw new ProtocolError('a reply begins with the wrong magic number');
    const request = this.pending.get(readUInt64(this.header, 8));
    if (!request) throw new ProtocolError('a reply answers no request');
    if (structured) this.expect(this.chunkLength, () => this.onChunk(request));
    else this.onSimpleReply(request);
  }

  private onSimpleReply(request: P): void {
    const errno = this.header.readUInt32BE(4);
    if (errno !== 0) request.error ??= { errno, message: '' };
    else if (request.buffer && this.rules.structured) throw new ProtocolError('a read has a simple reply');
    if (request.buffer && !request.error) this.expect(request.buffer, () => this.finish(request));
    else this.finish(request);
  }

  private onChunk(request: P): void {
    const done = (this.header.readUInt16BE(4) & ChunkFlag.DONE) !== 0;
    const type = this.header.readUInt16BE(6);
    const length = this.header.readUInt32BE(16);
    const end = (): void => (done ? this.finish(request) : this.expect(this.simpleHeader, this.onHeader));
    const gather = (use: (payload: Buffer) => unknown): void => {
      const payload = Buffer.allocUnsafe(length);
      this.expect(payload, () => {
        use(payload);
        end();
      });
    };
    const statusFits = length >= 12 && length % 8 === 4 && length <= LONGEST_BLOCK_STATUS;
    if (type === Chunk.OFFSET_DATA && length > 8) {
      this.expect(this.dataOffset, () => this.expect(claim(request, readUInt64(this.dataOffset, 0), length - 8), end));
    } else if (type === Chunk.OFFSET_HOLE && length === 12) {
      gather((payload) => claim(request, readUInt64(payload, 0), payload.readUInt32BE(8)).fill(0));
    } else if (type === Chunk.BLOCK_STATUS && statusFits) {
      gather((payload) => this.onBlockStatus(request, payload));
    } else if (type & 0x8000 && length >= 6 && length <= LONGEST_ERROR) {
      gather((payload) => onError(request, payload));
    } else if (type === Chunk.NONE && length === 0 && done) {
      end();
    } else {
      throw new ProtocolError(`a chunk of type ${type} and length ${length} is not valid`);
    }
  }

  private onBlockStatus(request: P, payload: Buffer): void {
    const wanted = request.command === Command.BLOCK_STATUS && !request.extents;
    if (!wanted || payload.readUInt32BE(0) !== this.rules.allocationContext) {
      throw new ProtocolError('block status came that was not asked for');
    }
    request.extents = [];
    for (let at = 4; at < payload.length; at += 8) {
      const [length, state] = [payload.readUInt32BE(at), payload.readUInt32BE(at + 4)];
      if (length === 0) throw new ProtocolError('an extent is empty');
      request.extents.push({ length, hole: (state & State.HOLE) !== 0, zero: (state & State.ZERO) !== 0 });
    }
  }

  private finish(request: P): void {
    if (!request.error) {
      if (request.command === Command.BLOCK_STATUS && !request.extents)
        throw new ProtocolError('block status is missing');
      if (request.buffer && this.rules.structured) checkCovered(request.fragments ?? [], request.buffer.length);
    }
    this.pending.delete(readUInt64(this.header, 8));
    this.expect(this.simpleHeader, this.onHeader);
    this.answered(request);
  }
}

/** The part of a read's buffer that a chunk is about. */
function claim(request: Pending, offset: number, length: number): Buffer {
  const start = offset - request.offset;
  const end = start + length;
  if (!request.buffer) throw new ProtocolError('data came for a request that is no read');
  if (length === 0 || start < 0 || end > request.buffer.length)
    throw new ProtocolError('a chunk lies outside its read');
  request.fragments ??= [];
  const last = request.fragments.at(-1);
  if (last?.[1] === start) last[1] = end;
  else if (request.fragments.push([start, end]) > MOST_FRAGMENTS) throw new ProtocolError('a read has too many chunks');
  return request.buffer.subarray(start, end);
}

function checkCovered(fragments: [number, number][], length: number): void {
  let reached = 0;
  for (const [start, end] of fragments.sort(([a], [b]) => a - b)) {
    if (start < reached) throw new ProtocolError('the chunks of a read overlap');
    if (start === reached) reached = end;
  }
  if (reached < length) throw new ProtocolError('the chunks of a read leave a gap');
}

function onError(request: Pending, payload: Buffer): void {
  const errno = payload.readUInt32BE(0);
  const end = 6 + payload.readUInt16BE(4);
  if (errno === 0 || end > payload.length) throw new ProtocolError('an error chunk is not valid');
  request.error ??= { errno, message: printable(fromBytes(payload.subarray(6, end))) };
}
