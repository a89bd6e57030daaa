// Answers a port of the server's from here, then reaches it as a stream and by a local port: forward.js HOST
import { connect as connectSocket } from 'node:net';
import { text } from 'node:stream/consumers';
import { connect } from 'tsh';

const connection = await connect(process.argv[2]);
try {
  const service = await connection.listen({ port: 0 }, (client) => client.end('hello').resume());
  console.log('by a stream:', await text(await connection.dial(service.endpoint)));

  const tunnel = await connection.forwardLocal({ listen: { port: 0 }, target: service.endpoint });
  console.log('by a local port:', await text(connectSocket(tunnel.endpoint)));
} finally {
  connection.close();
}
