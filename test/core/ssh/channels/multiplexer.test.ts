import { expect, test } from 'vitest';
import { Message } from '../../../../src/core/ssh/channels/messages.js';
import { scriptedServer, tick } from './scripted-server.js';

const KiB = 1024;
const MiB = 1024 * KiB;
const PACKET = Buffer.alloc(32 * KiB);

/** What follows the channel's number in each message of a type. */
const values = async (server, type, read) => (await server.take(type)).map((fields) => fields.uint32() && read(fields));
const credits = (server) => values(server, Message.windowAdjust, (fields) => fields.uint32());

test('the writes of one tick are packed into full packets', async () => {
  const server = scriptedServer();
  const { channel } = await server.open();
  for (let i = 0; i < 70; i++) channel.write(Buffer.alloc(KiB));
  expect(await values(server, Message.data, (fields) => fields.bytes().length / KiB)).toEqual([32, 32, 6]);
});

test('credit goes back in small steps as data is read, and not before', async () => {
  const server = scriptedServer();
  const { id, channel } = await server.open();
  for (let i = 0; i < 16; i++) server.say(Message.data, id, PACKET);
  expect(await credits(server)).toEqual([]);
  for (let i = 0; i < 8; i++) channel.read(PACKET.length);
  expect(await credits(server)).toEqual([128 * KiB, 128 * KiB]);
});

test('a larger window is granted at once, and a smaller one by holding credit back', async () => {
  const server = scriptedServer();
  const { id, channel } = await server.open();
  channel.resume().setReceiveWindow(3 * MiB);
  expect(await credits(server)).toEqual([MiB]);
  channel.setReceiveWindow(2 * MiB);
  for (let i = 0; i < 36; i++) server.say(Message.data, id, PACKET);
  expect(await credits(server)).toEqual([128 * KiB]);
});

test('a socket that is full holds the channels back, and they take turns', async () => {
  const server = scriptedServer({ slow: true });
  const [bulk, small] = [await server.open(), await server.open()];
  const written = new Promise((resolve) => bulk.channel.write(Buffer.alloc(2 * MiB), resolve));
  small.channel.write('key');
  await tick();
  expect(server.socket.writableLength).toBeLessThan(320 * KiB);
  await written;
  expect(server.sent.map((message) => message.readUInt32BE(1)).slice(0, 20)).toContain(small.id);
});

test('a server that ignores the window loses the connection', async () => {
  const server = scriptedServer();
  const { id, channel } = await server.open();
  for (let i = 0; i < 100; i++) server.say(Message.data, id, PACKET);
  expect((await server.mux.closed).message).toContain("overran a channel's window");
  expect(channel.readableLength).toBeLessThanOrEqual(2 * MiB + PACKET.length);
});

test('requests that want a reply are refused, so that a server sees we are alive', async () => {
  const server = scriptedServer();
  const { id } = await server.open();
  server.say(Message.globalRequest, 'keepalive@openssh.com', true);
  expect(await server.take(Message.requestFailure)).toHaveLength(1);
  server.say(Message.channelRequest, id, 'keepalive@openssh.com', true);
  expect(await server.take(Message.channelFailure)).toHaveLength(1);
});
