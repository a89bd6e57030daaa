import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { onCleanUp } from '../../support/scratch.js';

const addressOf = (where) => (typeof where === 'number' ? { host: '127.0.0.1', port: where } : { path: where });

/** A server on a free loopback port, or on `path`. By default it echoes. `sockets` are those still open. */
export async function startTarget(serve = (socket) => socket.pipe(socket), path = undefined) {
  const sockets = new Set();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    serve(socket);
  });
  await once(server.listen({ ...addressOf(path ?? 0), backlog: 4096 }), 'listening');
  onCleanUp(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { port: server.address().port, sockets };
}

/** A half-open client of a loopback port or a Unix socket. */
export function dial(where) {
  return connect({ ...addressOf(where), allowHalfOpen: true, noDelay: true }).on('error', () => {});
}

/** Sends, half-closes, and returns the whole answer. Rejects if the stream is reset. */
export function exchange(where, bytes) {
  return buffer(dial(where).end(bytes));
}

export const echoed = async (where, text) => String(await exchange(where, text));

/** A client whose stream has reached an echoing target. */
export async function openStream(where) {
  const socket = dial(where);
  socket.write('.');
  await once(socket, 'data');
  return socket;
}
