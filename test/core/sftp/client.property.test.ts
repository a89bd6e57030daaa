import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError } from '../../../src/core/base/errors.js';
import { SftpClient } from '../../../src/core/sftp/client.js';
import { Extension, FieldWriter, Packet, Status } from '../../../src/core/sftp/protocol.js';
import { packet } from '../../support/odd-sftp.js';
import { damage, seeded } from '../../support/property.js';

const frame = (bytes) => new FieldWriter().string(bytes).bytes();
const version = frame(packet(Packet.VERSION, 3, (fields) => fields));

async function scripted() {
  const stream = new Duplex({ read() {}, write: (_piece, _encoding, done) => done() });
  stream.push(version);
  return { stream, client: await SftpClient.start(stream, 'odd') };
}

test('whatever a server answers, each request settles, and a failure is one of ours', async () => {
  const smallBytes = fc.uint8Array({ max: 8, maxLength: 40 });
  const reply = fc
    .tuple(fc.constantFrom(2, 101, 102, 103, 104, 105, 201, 0), fc.nat(4), fc.oneof(smallBytes, fc.uint8Array()))
    .map(([type, id, body]) => frame(Buffer.concat([packet(type, id, (fields) => fields), body])));
  const property = fc.asyncProperty(
    fc.array(fc.oneof({ weight: 9, arbitrary: reply }, fc.uint8Array())),
    async (pieces) => {
      const { stream, client } = await scripted();
      const handle = { id: Buffer.of(1), path: 'x' };
      const requests = [
        client.stat('x'),
        client.read(handle, 0, 9),
        client.realpath('x'),
        client.list('x').next(),
        client.open('x', 1),
      ];
      for (const piece of pieces) stream.push(piece);
      stream.push(null);
      for (const { reason } of await Promise.allSettled(requests)) if (reason) expect(reason).toBeInstanceOf(TshError);
    },
  );
  await fc.assert(property, seeded());
});

const NAMES = ['a', 'b'];
const attributes = (fields) =>
  fields
    .uint32(0x8000_000f)
    .uint64(9)
    .uint32(1)
    .uint32(2)
    .uint32(0o100644)
    .uint32(3)
    .uint32(4)
    .uint32(1)
    .string('k')
    .string('v');
const names = (fields) => NAMES.reduce((all, name) => attributes(all.string(name).string(name)), fields.uint32(2));
const numbers = (fields) =>
  Array(11)
    .fill(512)
    .reduce((all, number) => all.uint64(number), fields);
const owner = new FieldWriter().string('root').bytes();
const status = (code) => [Packet.STATUS, (fields) => fields.uint32(code).string('text').string('en')];
const handle = [Packet.HANDLE, (fields) => fields.string('h')];
const data = (text) => [Packet.DATA, (fields) => fields.string(text)];

/** The replies to `converse`, in turn. */
const REPLIES = [
  [Packet.VERSION, (fields) => Object.values(Extension).reduce((all, name) => all.string(name).string('1'), fields)],
  [Packet.EXTENDED_REPLY, numbers],
  [Packet.ATTRS, attributes],
  handle,
  data('short'),
  data('rest'),
  [Packet.NAME, names],
  [Packet.EXTENDED_REPLY, numbers],
  [Packet.EXTENDED_REPLY, (fields) => fields.string(owner).string(owner)],
  handle,
  [Packet.NAME, names],
  // For the requests that the listing makes ahead.
  ...Array(32).fill(status(Status.EOF)),
].map(([type, fill], i) => frame(packet(type, i === 0 ? 3 : i - 1, fill)));

/** Makes a request for each kind of reply. The server ends when it has nothing more to say. */
async function converse(replies) {
  const left = [...replies];
  const write = (_piece, _encoding, done) => {
    if (left.length > 0) stream.push(left.shift());
    done();
  };
  const stream = new Duplex({ read() {}, write });
  setImmediate(() => stream.push(null));
  const client = await SftpClient.start(stream, 'odd');
  const { size } = await client.stat('x');
  const content = Buffer.concat(await client.read(await client.open('x', 1), 0, 9)).toString();
  const [path, { totalInodes }, { users }] = [
    await client.realpath('x'),
    await client.statvfs('x'),
    await client.namesById([0], [0]),
  ];
  const listed = [];
  for await (const entries of client.list('x')) listed.push(...entries.map(({ name }) => name));
  return { size, content, path, totalInodes, users, listed };
}

test('a damaged reply of any kind is read or refused, and its error is safe to print', async () => {
  expect(await converse(REPLIES)).toEqual({
    size: 9,
    content: 'shortrest',
    path: 'a',
    totalInodes: 512,
    users: ['root'],
    listed: NAMES,
  });
  const holds = (victim, spoil) =>
    converse(REPLIES.with(victim, spoil(REPLIES[victim]))).then(
      ({ content }) => content.length <= 9,
      (error) => error instanceof TshError && !/\p{Cc}/u.test(error.message),
    );
  await fc.assert(fc.asyncProperty(fc.noBias(fc.nat(REPLIES.length - 32)), damage(), holds), seeded(500));
});

test('a reply reads the same however the stream cuts it up', async () => {
  const property = fc.asyncProperty(
    fc.uint8Array({ minLength: 1, maxLength: 200 }),
    fc.integer({ min: 1, max: 30 }),
    async (data, step) => {
      const { stream, client } = await scripted();
      const reading = client.read({ id: Buffer.of(1), path: 'x' }, 0, data.length);
      const reply = frame(packet(Packet.DATA, 0, (fields) => fields.string(Buffer.from(data))));
      for (let at = 0; at < reply.length; at += step) stream.push(reply.subarray(at, at + step));
      expect(Buffer.concat(await reading).equals(data)).toBe(true);
    },
  );
  await fc.assert(property, seeded(100));
});

test('a packet that claims to be huge ends the session', async () => {
  const { stream, client } = await scripted();
  const request = client.stat('x');
  stream.push(Buffer.from('7fffffff6900000000', 'hex'));
  await expect(request).rejects.toThrow('an SFTP packet claims to be 2147483647 bytes long');
});
