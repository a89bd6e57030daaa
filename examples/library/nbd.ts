// Serves a disk of its own making through two filters, and has libnbd's nbdcopy print it: nbd.js
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { defineFilter, definePlugin, param, serveNbd } from 'tsh';

const words = definePlugin({
  params: { text: param.string('What the disk holds') },
  configure: ({ text }) => Buffer.from(text),
  open: (bytes) => ({ size: bytes.length, read: (buffer, offset) => bytes.copy(buffer, 0, offset) }),
});

const capitals = defineFilter({
  open: (next) => ({
    ...next,
    async read(buffer, offset) {
      await next.read(buffer, offset);
      buffer.write(buffer.toString('latin1').toUpperCase(), 'latin1');
    },
  }),
});

const server = await serveNbd(words, { filters: [capitals, 'offset'], params: { text: 'not a disk', offset: 4 } });
try {
  console.log((await promisify(execFile)('nbdcopy', [server.uri, '-'])).stdout);
} finally {
  await server.close();
}
