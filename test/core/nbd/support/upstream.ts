import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { field, Magic } from '../../../../src/core/nbd/protocol.js';
import { readExactly } from '../../../../src/core/nbd/reader.js';
import { optionReply } from '../../../../src/core/nbd/server/option-data.js';
import { start, until } from '../../../support/process.js';
import { onCleanUp, scratchFolder } from '../../../support/scratch.js';

/** A real nbdkit on a Unix socket, or on `port`. */
export async function startNbdkit(words, { socket = join(scratchFolder(), 'socket'), port = undefined } = {}) {
  const ready = join(scratchFolder(), 'pid');
  const address = port ? ['-i', '127.0.0.1', '-p', `${port}`] : ['-U', socket];
  const server = start('nbdkit', ['-f', '-P', ready, ...address, ...words]);
  await until(() => existsSync(ready), server.stderr);
  return { socket, ...server };
}

export const GREETING = Buffer.concat([field(8, Magic.INIT), field(8, Magic.OPTION), field(2, 3)]);

export const simpleReply = (cookie, errno = 0) =>
  Buffer.concat([field(4, Magic.SIMPLE_REPLY), field(4, errno), field(8, cookie)]);

export function chunk(cookie, type, payload = [], done = true) {
  const data = Buffer.concat(payload);
  return Buffer.concat([
    field(4, Magic.STRUCTURED_REPLY),
    field(2, Number(done)),
    field(2, type),
    field(8, cookie),
    field(4, data.length),
    data,
  ]);
}

/** A Unix socket on which `serve(socket)` plays the server. */
export async function startScripted(serve) {
  const path = join(scratchFolder(), 'socket');
  const server = createServer((socket) => {
    onCleanUp(() => socket.destroy());
    Promise.resolve(serve(socket.on('error', () => {}))).catch(() => socket.destroy());
  });
  await once(server.listen(path), 'listening');
  onCleanUp(() => void server.close());
  return path;
}

/** Plays a server of 1 MiB with structured replies and the context 7. `answer(request, socket)` gives each reply's bytes. */
export function playServer(answer, optionAnswers = {}) {
  return async (socket) => {
    socket.write(GREETING);
    await readExactly(socket, 4);
    for (let option = 0; option !== 7 && option !== 1; ) {
      const header = await readExactly(socket, 16);
      await readExactly(socket, header.readUInt32BE(12));
      option = header.readUInt32BE(8);
      const usual = {
        7: [optionReply(7, 3, field(2, 0), field(8, 2 ** 20), field(2, 1))],
        10: [optionReply(10, 4, field(4, 7), Buffer.from('base:allocation'))],
      };
      socket.write(optionAnswers[option] ?? Buffer.concat([...(usual[option] ?? []), optionReply(option, 1)]));
    }
    for (;;) {
      const header = await readExactly(socket, 28);
      const [command, cookie, length] = [header.readUInt16BE(6), header.readBigUInt64BE(8), header.readUInt32BE(24)];
      if (command === 2) return socket.end();
      socket.write(Buffer.concat(answer({ command, cookie, length }, socket)));
    }
  };
}
