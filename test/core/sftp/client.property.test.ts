import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError } from '../../../src/core/base/errors.js';
import { SftpClient } from '../../../src/core/sftp/client.js';
import { FieldWriter, Packet } from '../../../src/core/sftp/protocol.js';
import { packet } from '../../support/odd-sftp.js';
import { seeded } from '../../support/property.js';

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
