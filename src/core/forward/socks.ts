import type { Duplex } from 'node:stream';
import ipaddr from 'ipaddr.js';
import { fromBytes } from '../base/bytes.js';
import { TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { isHostName } from './spec.js';

/** The replies of RFC 1928, section 6. SOCKS 4 knows only granted and rejected. */
export const SocksReply = {
  granted: 0,
  failure: 1,
  notAllowed: 2,
  networkUnreachable: 3,
  hostUnreachable: 4,
  refused: 5,
  commandNotSupported: 7,
  addressNotSupported: 8,
} as const;

const CONNECT = 1;
const NO_AUTHENTICATION = 0;
const NO_ACCEPTABLE_METHOD = 0xff;
const [IPV4, NAME, IPV6] = [1, 3, 4];
const LONGEST_STRING = 255;

export interface SocksRequest {
  version: 4 | 5;
  target: { host: string; port: number };
}

/** A request that cannot be served. `reply` tells the client so, if it speaks SOCKS at all. */
export class SocksError extends TshError {
  constructor(
    cause: string,
    readonly reply?: Buffer,
  ) {
    super(`read SOCKS request: ${cause}`);
  }
}

export function socksReply(version: 4 | 5, code: number): Buffer {
  if (version === 4) return Buffer.of(0, code === SocksReply.granted ? 90 : 91, 0, 0, 0, 0, 0, 0);
  return Buffer.of(5, code, 0, IPV4, 0, 0, 0, 0, 0, 0);
}

/** Yields how many bytes it needs next, and is given exactly those. */
type Parser<T> = Generator<number, T, Buffer>;

/** Reads a SOCKS 4, 4a or 5 request, and leaves the stream paused with whatever the client sent after it. */
export function readSocksRequest(stream: Duplex, timeoutMs: number): Promise<SocksRequest> {
  return new Promise((resolve, reject) => {
    const parser = request((bytes) => stream.write(bytes));
    let step = parser.next();
    let unread: Buffer = Buffer.alloc(0);
    const stop = (): void => {
      clearTimeout(timer);
      stream.pause().off('data', take).off('end', left).off('close', left);
    };
    const fail = (error: unknown): void => {
      stop();
      reject(error);
    };
    const take = (piece: Buffer): void => {
      unread = Buffer.concat([unread, piece]);
      try {
        while (!step.done && unread.length >= step.value) {
          const wanted = unread.subarray(0, step.value);
          unread = unread.subarray(step.value);
          step = parser.next(wanted);
        }
        if (!step.done) return;
        stop();
        if (unread.length > 0) stream.unshift(unread);
        resolve(step.value);
      } catch (error) {
        fail(error);
      }
    };
    const left = (): void => fail(new SocksError('the client left without finishing it'));
    const timer = setTimeout(() => fail(new SocksError(`none came within ${timeoutMs / 1000} s`)), timeoutMs);
    stream.on('data', take).on('end', left).on('close', left).resume();
  });
}

function* request(send: (bytes: Buffer) => void): Parser<SocksRequest> {
  const version = (yield 1).readUInt8();
  if (version !== 4 && version !== 5) throw new SocksError('the client does not speak SOCKS 4 or 5');
  const { command, host, port } = yield* version === 4 ? socks4() : socks5(send);
  if (command !== CONNECT) {
    throw new SocksError('SSH can carry only CONNECT', socksReply(version, SocksReply.commandNotSupported));
  }
  if (!isHostName(host)) throw new SocksError(`${quoted(host)} is not a host`, socksReply(version, SocksReply.failure));
  return { version, target: { host, port } };
}

interface Wish {
  command: number;
  host: string;
  port: number;
}

function* socks4(): Parser<Wish> {
  const head = yield 7;
  yield* terminatedString(); // The user's name.
  // SOCKS 4a: the address 0.0.0.x says that a name follows.
  const address = head.readUInt32BE(3);
  const host = address > 0 && address < 256 ? yield* terminatedString() : head.subarray(3).join('.');
  return { command: head.readUInt8(0), host, port: head.readUInt16BE(1) };
}

function* terminatedString(): Parser<string> {
  const bytes: number[] = [];
  while (bytes.length <= LONGEST_STRING) {
    const byte = (yield 1).readUInt8();
    if (byte === 0) return fromBytes(Buffer.from(bytes));
    bytes.push(byte);
  }
  throw new SocksError(`a name in it is longer than ${LONGEST_STRING} bytes`, socksReply(4, SocksReply.failure));
}

function* socks5(send: (bytes: Buffer) => void): Parser<Wish> {
  const methods = yield (yield 1).readUInt8();
  if (!methods.includes(NO_AUTHENTICATION)) {
    throw new SocksError('the client insists on a login, and this proxy has none', Buffer.of(5, NO_ACCEPTABLE_METHOD));
  }
  send(Buffer.of(5, NO_AUTHENTICATION));
  const [version, command = 0, , addressType] = yield 4;
  if (version !== 5) throw new SocksError('it is malformed', socksReply(5, SocksReply.failure));
  const host = yield* socks5Host(addressType);
  return { command, host, port: (yield 2).readUInt16BE() };
}

function* socks5Host(type: number | undefined): Parser<string> {
  if (type === NAME) return fromBytes(yield (yield 1).readUInt8());
  if (type === IPV4 || type === IPV6) return ipaddr.fromByteArray([...(yield type === IPV4 ? 4 : 16)]).toString();
  throw new SocksError(`unknown address type ${type}`, socksReply(5, SocksReply.addressNotSupported));
}

/** The reply that best tells why a connection failed. sshd passes the cause on only as strerror's text. */
export function replyFor(cause: string): number {
  if (/prohibited/i.test(cause)) return SocksReply.notAllowed;
  if (/connection refused/i.test(cause)) return SocksReply.refused;
  if (/network is unreachable/i.test(cause)) return SocksReply.networkUnreachable;
  if (/unreachable|no route|timed out|not known|unknown node|resolution/i.test(cause))
    return SocksReply.hostUnreachable;
  return SocksReply.failure;
}
