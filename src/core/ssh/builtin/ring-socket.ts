import { connect, type Socket, type TcpNetConnectOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { KiB } from '../../base/bytes.js';

// ssh2 may hold on to the start of one packet (35,000 bytes) until the rest has come. With these sizes, a read
// never lands on the 128 KiB that came before it.
const RING_BYTES = 512 * KiB;
const LARGEST_READ = 256 * KiB;
const SMALLEST_READ = 128 * KiB;

const lenders = new WeakMap<Duplex, () => boolean>();

/**
 * A socket that reads into one buffer, round and round. Node's fresh 64 KiB for every read makes a fast download
 * spend more on page faults and garbage than on decrypting. Until lendWhile(), it hands out copies.
 */
export function connectWithRing(options: TcpNetConnectOpts): Socket {
  const ring = Buffer.allocUnsafeSlow(RING_BYTES);
  let at = 0;
  const socket: Socket = connect({
    ...options,
    onread: {
      buffer: () => ring.subarray(at, at + LARGEST_READ),
      callback(count) {
        const bytes = ring.subarray(at, at + count);
        at = at + count > RING_BYTES - SMALLEST_READ ? 0 : at + count;
        if (socket.readableLength === 0 && lenders.get(socket)?.()) socket.emit('data', bytes);
        else socket.push(Buffer.from(bytes));
        return true;
      },
    },
  });
  return socket;
}

/** While `safe` says so, the socket's 'data' is only lent: listeners must copy what they keep. */
export function lendWhile(socket: Duplex, safe: () => boolean): void {
  lenders.set(socket, safe);
}
