import { once } from 'node:events';
import { connect } from 'node:net';
import { field, Magic, Option, OptionReply } from '../../../../src/core/nbd/protocol.js';
import { readExactly } from '../../../../src/core/nbd/reader.js';
import { onCleanUp } from '../../../support/scratch.js';

export const sized = (text) => Buffer.concat([field(4, Buffer.byteLength(text)), Buffer.from(text)]);

export function optionBytes(option, ...parts) {
  const data = Buffer.concat(parts);
  return Buffer.concat([field(8, Magic.OPTION), field(4, option), field(4, data.length), data]);
}

export function requestBytes(command, offset = 0, length = 0, { flags = 0, cookie = 0 } = {}) {
  const head = [field(4, Magic.REQUEST), field(2, flags), field(2, command)];
  return Buffer.concat([...head, field(8, cookie), field(8, offset), field(4, length)]);
}

/** A client for what real ones will not send. It has read the greeting and sent its flags. */
export async function rawClient({ endpoint }) {
  const client = {
    socket: connect(endpoint).on('error', () => {}),
    send: (...parts) => client.socket.write(Buffer.concat(parts)),
    read: (length) => readExactly(client.socket, length),
    /** The replies' types, up to the final one. */
    async option(option, ...parts) {
      client.send(optionBytes(option, ...parts));
      const types = [];
      do {
        const header = await client.read(20);
        await client.read(header.readUInt32BE(16));
        types.push(Object.keys(OptionReply).find((name) => OptionReply[name] === header.readUInt32BE(12)));
      } while (!/^(ACK|ERR)/.test(types.at(-1)));
      return types;
    },
    go: (name = '') => client.option(Option.GO, sized(name), field(2, 0)),
    /** A simple reply, with `length` bytes of data if it is a success. */
    async reply(length = 0) {
      const header = await client.read(16);
      const error = header.readUInt32BE(4);
      return { error, cookie: Number(header.readBigUInt64BE(8)), data: await client.read(error ? 0 : length) };
    },
    dropped: async () => client.socket.destroyed || once(client.socket.resume(), 'close').catch(() => {}),
  };
  onCleanUp(() => client.socket.destroy());
  await client.read(18);
  client.send(field(4, 3));
  return client;
}
