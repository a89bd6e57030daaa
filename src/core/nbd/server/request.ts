import { TshError } from '../../base/errors.js';
import { DiskError, type Extent, type Layer } from '../device.js';
import {
  Chunk,
  ChunkFlag,
  Command,
  CommandFlag,
  ExportFlag,
  MAX_PAYLOAD,
  Magic,
  readUInt64,
  State,
  writeUInt64,
} from '../protocol.js';
import { HEADROOM } from './frames.js';

export const REQUEST_LENGTH = 28;
export const ALLOCATION_CONTEXT_ID = 1;
const SIMPLE_HEADER = 16;
const CHUNK_HEADER = 20;

/** What the handshake settled. */
export interface Agreement {
  disk: Layer;
  structured: boolean;
  /** Whether base:allocation was chosen. */
  allocation: boolean;
}

export interface Request {
  flags: number;
  command: number;
  cookieHigh: number;
  cookieLow: number;
  offset: number;
  length: number;
}

export function parseRequest(bytes: Buffer): Request {
  if (bytes.readUInt32BE(0) !== Magic.REQUEST) throw new TshError('it sent something that is not an NBD request');
  return {
    flags: bytes.readUInt16BE(4),
    command: bytes.readUInt16BE(6),
    cookieHigh: bytes.readInt32BE(8),
    cookieLow: bytes.readInt32BE(12),
    offset: readUInt64(bytes, 16),
    length: bytes.readUInt32BE(24),
  };
}

export function exportFlags(disk: Layer, structured: boolean): number {
  const offered: Record<keyof typeof ExportFlag, unknown> = {
    HAS_FLAGS: true,
    READ_ONLY: !disk.write,
    SEND_FLUSH: disk.flush,
    SEND_FUA: disk.fua,
    ROTATIONAL: disk.rotational,
    SEND_TRIM: disk.trim,
    SEND_WRITE_ZEROES: disk.zero,
    SEND_DF: structured,
    CAN_MULTI_CONN: disk.multiConn,
    SEND_CACHE: disk.cache,
    SEND_FAST_ZERO: disk.fastZero,
  };
  return Object.entries(ExportFlag).reduce((all, [name, bit]) => (offered[name as 'HAS_FLAGS'] ? all | bit : all), 0);
}

const CALLS = ['read', 'write', undefined, 'flush', 'trim', 'cache', 'zero', 'extents'] as const;

/** "read 4096 bytes at 0". */
export function describeRequest({ command, offset, length }: Request): string {
  return command === Command.FLUSH ? 'flush' : `${CALLS[command] ?? `command ${command}`} ${length} bytes at ${offset}`;
}

export function changesDisk(command: number): boolean {
  return command === Command.WRITE || command === Command.WRITE_ZEROES || command === Command.TRIM;
}

export function hasPayload(command: number): boolean {
  return command === Command.READ || command === Command.WRITE;
}

/** Why a request may not be served, with the error that proto.md ("Error values") gives it. */
export function refusal(request: Request, { disk, structured, allocation }: Agreement): DiskError | undefined {
  const { command, flags, offset, length } = request;
  const call = CALLS[command];
  if (changesDisk(command) && !disk.write) return new DiskError('EPERM', 'the export is read-only');
  if (!call || !disk[call] || (command === Command.BLOCK_STATUS && !allocation)) return invalid('it was not offered');
  let allowed = disk.fua ? CommandFlag.FUA : 0;
  if (command === Command.READ && structured) allowed |= CommandFlag.DF;
  if (command === Command.BLOCK_STATUS) allowed |= CommandFlag.REQ_ONE;
  if (command === Command.WRITE_ZEROES) allowed |= CommandFlag.NO_HOLE | (disk.fastZero ? CommandFlag.FAST_ZERO : 0);
  if (flags & ~allowed) return invalid(`the flags 0x${(flags & ~allowed).toString(16)} do not go with it`);
  if (command === Command.FLUSH) return offset || length ? invalid('its offset and length must be 0') : undefined;
  if (length === 0) return invalid('the range is empty');
  if (length > MAX_PAYLOAD && hasPayload(command)) return invalid('it is longer than 64 MiB');
  if (offset + length <= disk.size) return undefined;
  const code = command === Command.WRITE || command === Command.WRITE_ZEROES ? 'ENOSPC' : 'EINVAL';
  return new DiskError(code, `the disk ends at ${disk.size}`);
}

function invalid(cause: string): DiskError {
  return new DiskError('EINVAL', cause);
}

/** Carries out a request that was not refused. A read or write has its payload in `frame`. */
export function perform(request: Request, disk: Layer, frame: Buffer): Promise<unknown> {
  const { command, flags, offset, length } = request;
  if (command === Command.READ) return disk.read(frame.subarray(HEADROOM, HEADROOM + length), offset);
  const offered = disk as Required<Layer>;
  const fua = (flags & CommandFlag.FUA) !== 0;
  switch (command) {
    case Command.WRITE:
      return offered.write(frame.subarray(HEADROOM, HEADROOM + length), offset, { fua });
    case Command.FLUSH:
      return offered.flush();
    case Command.TRIM:
      return offered.trim(offset, length, { fua });
    case Command.CACHE:
      return offered.cache(offset, length);
    case Command.WRITE_ZEROES: {
      const fast = (flags & CommandFlag.FAST_ZERO) !== 0;
      return offered.zero(offset, length, { fua, fast, mayTrim: (flags & CommandFlag.NO_HOLE) === 0 });
    }
    default:
      return disk.extents(offset, length, { one: (flags & CommandFlag.REQ_ONE) !== 0 });
  }
}

/** The answer to a request that succeeded. A read's is one chunk, which is all that DF asks for. */
export function reply(request: Request, structured: boolean, frame: Buffer, result: unknown): Buffer {
  if (request.command === Command.BLOCK_STATUS) return statusReply(request, result as Extent[]);
  if (request.command !== Command.READ) return simpleHeader(Buffer.allocUnsafe(SIMPLE_HEADER), request, 0);
  const end = HEADROOM + request.length;
  if (!structured) return simpleHeader(frame.subarray(HEADROOM - SIMPLE_HEADER, end), request, 0);
  const chunk = frame.subarray(HEADROOM - CHUNK_HEADER - 8, end);
  writeUInt64(chunk, request.offset, CHUNK_HEADER);
  return chunkHeader(chunk, request, Chunk.OFFSET_DATA);
}

/** It has no message: the cause may name the server's files and hosts, and is for the log. */
export function errorReply(request: Request, structured: boolean, errno: number): Buffer {
  const chunked = structured && (request.command === Command.READ || request.command === Command.BLOCK_STATUS);
  if (!chunked) return simpleHeader(Buffer.allocUnsafe(SIMPLE_HEADER), request, errno);
  const chunk = Buffer.alloc(CHUNK_HEADER + 6);
  chunk.writeUInt32BE(errno, CHUNK_HEADER);
  return chunkHeader(chunk, request, Chunk.ERROR);
}

function statusReply(request: Request, extents: Extent[]): Buffer {
  const chunk = Buffer.allocUnsafe(CHUNK_HEADER + 4 + 8 * extents.length);
  let at = chunk.writeUInt32BE(ALLOCATION_CONTEXT_ID, CHUNK_HEADER);
  for (const { length, hole, zero } of extents) {
    at = chunk.writeUInt32BE(length, at);
    at = chunk.writeUInt32BE((hole ? State.HOLE : 0) | (zero ? State.ZERO : 0), at);
  }
  return chunkHeader(chunk, request, Chunk.BLOCK_STATUS);
}

function simpleHeader(bytes: Buffer, request: Request, errno: number): Buffer {
  bytes.writeUInt32BE(Magic.SIMPLE_REPLY, 0);
  bytes.writeUInt32BE(errno, 4);
  return withCookie(bytes, request);
}

function chunkHeader(bytes: Buffer, request: Request, type: number): Buffer {
  bytes.writeUInt32BE(Magic.STRUCTURED_REPLY, 0);
  bytes.writeUInt16BE(ChunkFlag.DONE, 4);
  bytes.writeUInt16BE(type, 6);
  bytes.writeUInt32BE(bytes.length - CHUNK_HEADER, 16);
  return withCookie(bytes, request);
}

function withCookie(bytes: Buffer, { cookieHigh, cookieLow }: Request): Buffer {
  bytes.writeInt32BE(cookieHigh, 8);
  bytes.writeInt32BE(cookieLow, 12);
  return bytes;
}
