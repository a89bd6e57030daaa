import type { Socket } from 'node:net';
import { giveBlocks } from '../base/blocks.js';
import { KiB } from '../base/bytes.js';
import type { Channel } from '../ssh/connection.js';

const BATCH_BYTES = 256 * KiB;

/** Carries bytes and each end of file both ways. Resolves when both sides have closed, with what broke them. */
export function splice(socket: Socket, channel: Channel): Promise<Error | undefined> {
  return new Promise((resolve) => {
    let open = 2;
    const whenClosed = (side: Socket | Channel, closeOther: () => void): void => {
      const closed = (): void => {
        closeOther();
        if (--open === 0) resolve(channel.errored ?? socket.errored ?? undefined);
      };
      if (side.closed) closed();
      else side.once('close', closed);
    };
    socket.pipe(channel);
    pour(channel, socket);
    whenClosed(socket, () => {
      // After a clean end the channel may still hold the last bytes, and closes by itself once they have gone.
      if (socket.errored || !socket.readableEnded || !socket.writableFinished) channel.destroy();
    });
    whenClosed(channel, () => {
      // What the far side can no longer take is dropped, or a client that writes before it reads would wait forever.
      socket.unpipe(channel).resume();
      if (channel.readableEnded) socket.destroySoon();
      else reset(socket);
    });
  });
}

/** Like pipe(), but the packets of one read share a system call, and their memory is used again. */
function pour(channel: Channel, socket: Socket): void {
  const uncork = (): void => socket.uncork();
  channel.on('data', (piece: Buffer) => {
    if (!socket.writable) return void channel.pause();
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(uncork);
    }
    const roomLeft = socket.write(piece, () => giveBlocks([piece]));
    if (!roomLeft && socket.writableLength >= BATCH_BYTES) channel.pause();
  });
  socket.on('drain', () => channel.resume());
  if (channel.readableEnded) socket.end();
  else channel.once('end', () => socket.end()).resume();
}

/** Closes a socket so that its peer sees an error, not an end of file. A Unix socket has no way to say that. */
export function reset(socket: Socket): void {
  // libuv refuses a reset while a shutdown is under way, and Node then loses the descriptor.
  const shuttingDown = socket.writableEnded && !socket.writableFinished && socket.writableLength === 0;
  if (socket.destroyed || socket.localPort === undefined || shuttingDown) socket.destroy();
  else socket.resetAndDestroy();
}
