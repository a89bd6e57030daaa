import { Socket, type SocketConstructorOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { ignore } from '../../base/async.js';
import { KiB } from '../../base/bytes.js';

const SCRATCH_SIZE = 64 * KiB;

/** Takes a stream's bytes, and can say where it wants the next ones. */
export interface ByteSink {
  /** The piece is only lent. */
  push(piece: Buffer): void;
  /** Where the next bytes belong, if they are part of a payload. */
  space(): Buffer | undefined;
  /** This many bytes were put at the start of `space()`. */
  filled(count: number): void;
}

/** A way to an NBD server. */
export interface Transport {
  stream: Duplex;
  /** From now on, bytes go to `sink` and not to the stream's readers. */
  divert?(sink: ByteSink): void;
}

/** A socket from which the kernel copies payloads straight to where they belong, in pieces of any size. */
export function directSocket(options: SocketConstructorOpts = {}): Transport & { stream: Socket } {
  const scratch = Buffer.allocUnsafeSlow(SCRATCH_SIZE);
  let sink: ByteSink | undefined;
  const onread = {
    buffer: (): Buffer => {
      const space = sink?.space();
      return space && space.length >= SCRATCH_SIZE / 4 ? space : scratch;
    },
    callback: (count: number, buffer: Buffer): boolean => {
      if (!sink) return stream.push(Buffer.from(scratch.subarray(0, count)));
      if (buffer === scratch) sink.push(scratch.subarray(0, count));
      else sink.filled(count);
      return true;
    },
  };
  const stream: Socket = new Socket({ ...options, onread } as SocketConstructorOpts).on('error', ignore);
  return {
    stream,
    divert(chosen) {
      sink = chosen;
    },
  };
}
