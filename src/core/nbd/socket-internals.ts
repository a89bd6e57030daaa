// What Node's sockets can do but do not offer. Each function has an answer for a stream that lacks it.
import { type OnReadOpts, Socket } from 'node:net';
import type { Duplex } from 'node:stream';

interface Handle {
  fd?: number;
  reading?: boolean;
  readStop?(): void;
  useUserBuffer?: unknown;
}

type WithHandle = { _handle?: Handle | null };

/** The descriptor of a Unix socket or a pipe. */
export function localDescriptor(stream: object): number | undefined {
  const handle = (stream as WithHandle)._handle;
  return handle?.constructor.name === 'Pipe' ? handle.fd : undefined;
}

/**
 * Moves a plain socket's connection to a new socket that reads into buffers of ours. Node offers `onread` only for
 * a connection that it makes, and otherwise allocates for every 64 KiB, which doubles the cost of receiving.
 * Nothing may be waiting to be written, and what the old socket has read already stays in it. Both close together.
 */
export function withOwnBuffers(socket: Duplex, onread: OnReadOpts): Socket | undefined {
  const handle = (socket as WithHandle)._handle;
  if (Object.getPrototypeOf(socket) !== Socket.prototype || !handle?.useUserBuffer || !handle.readStop)
    return undefined;
  handle.readStop();
  handle.reading = false;
  (socket as WithHandle)._handle = null;
  const options = { handle, onread, allowHalfOpen: true };
  const moved = new Socket(options);
  moved.on('error', (error) => socket.destroy(error)).on('close', () => socket.destroy());
  socket.on('close', () => moved.destroy());
  return moved;
}
