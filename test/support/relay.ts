import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanUp } from './scratch.js';

const MOST_UNDER_WAY = 2 ** 20;

/** A loopback relay that delays, slows, cuts and counts what passes. `mbit` is each connection's rate. */
export async function startRelay(targetPort, { rttMs = 0, mbit = Infinity } = {}) {
  const sockets = new Set();
  const silenced = new WeakSet();
  let stalledUntil = 0;
  const relay = {
    port: 0,
    connections: 0,
    bytesUp: 0,
    bytesDown: 0,
    /** While true, new connections are reset. */
    refusing: false,
    /** Called after each piece is counted, so that a test can act at an exact amount. */
    onTraffic: () => {},
    /** Resets every open connection. */
    cut() {
      for (const socket of sockets) socket.connecting ? socket.destroy() : socket.resetAndDestroy();
      sockets.clear();
    },
    /** What is sent in the next `ms` waits until then. */
    stall(ms) {
      stalledUntil = performance.now() + ms;
    },
    /** The open connections carry nothing more, and neither side is told. */
    silence() {
      for (const socket of sockets) silenced.add(socket);
    },
    /** Both sides of the silent connections learn at last that they are dead. */
    cutSilenced() {
      for (const socket of sockets) if (silenced.has(socket)) socket.destroy();
    },
  };

  function carry(from, to, counter) {
    const queue = [];
    let underWay = 0;
    let freeAt = 0;
    const resume = () => underWay < MOST_UNDER_WAY && !to.writableNeedDrain && from.resume();
    const deliver = () => {
      while (queue.length > 0 && queue[0].due <= performance.now()) {
        const { action, size } = queue.shift();
        underWay -= size;
        if (!silenced.has(from) && !to.destroyed) action();
      }
      resume();
      if (queue.length > 0) setTimeout(deliver, queue[0].due - performance.now());
    };
    const send = (size, action) => {
      freeAt = Math.max(freeAt, stalledUntil, performance.now()) + size / (mbit * 125);
      underWay += size;
      from.pause();
      if (queue.push({ due: freeAt + rttMs / 2, size, action }) === 1) deliver();
      else resume();
    };
    from.on('data', (piece) =>
      send(piece.length, () => {
        to.write(piece);
        relay[counter] += piece.length;
        relay.onTraffic();
      }),
    );
    from.on('end', () => send(0, () => to.end()));
    from.on('error', () => send(0, () => to.destroy()));
    from.on('close', () => sockets.delete(from));
    to.on('drain', resume);
    sockets.add(from);
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    if (relay.refusing) return client.resetAndDestroy();
    relay.connections++;
    const upstream = connect({ host: '127.0.0.1', port: targetPort, allowHalfOpen: true, noDelay: true });
    carry(client, upstream, 'bytesUp');
    carry(upstream, client, 'bytesDown');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  relay.port = server.address().port;
  onCleanUp(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return relay;
}
