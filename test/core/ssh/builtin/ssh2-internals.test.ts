import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import ssh2 from 'ssh2';
import handlers from 'ssh2/lib/protocol/handlers.js';
import { beforeAll, expect, test } from 'vitest';
import { onCleanUp } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { connectTo, outcome } from '../conformance.js';

let sshd;

beforeAll(async () => {
  sshd = await startSshd();
});

test('ssh2 keeps its insides where tsh reaches for them', async () => {
  const sock = connect(sshd.port, '127.0.0.1');
  onCleanUp(() => sock.destroy());
  const client = new ssh2.Client().connect({ sock, username: sshd.user, privateKey: readFileSync(sshd.identity) });
  await once(client, 'ready');
  const protocol = client.on('error', () => {})._protocol;
  const { read, write } = protocol._packetRW;
  const used = [protocol._handlers.DISCONNECT, protocol._onPayload, protocol._cipher.encrypt, protocol.disconnect];
  for (const part of [...used, read.read, write.finalize, handlers[1], handlers[20]])
    expect(part).toBeTypeOf('function');
  expect(protocol._decipher._onPayload).toBe(protocol._onPayload);
  const packet = write.alloc(100);
  expect([write.allocStart, packet.readUInt32BE()]).toEqual([5, 1 + 100 + packet[4]]);
  expect(protocol._kexinit).toBeUndefined();
  protocol.rekey();
  expect(protocol._kexinit).toBeDefined();
  await once(client, 'handshake');
  expect(protocol._kexinit).toBeUndefined();
});

test.concurrent.for([
  ['aes256-gcm@openssh.com', 'hmac-sha2-256'],
  ['chacha20-poly1305@openssh.com', 'hmac-sha2-256'],
  ['aes128-ctr', 'hmac-sha2-256'],
  ['aes128-ctr', 'hmac-sha2-512-etm@openssh.com'],
])('packets of every size are framed rightly for %s with %s, also across a rekey', async ([cipher, mac]) => {
  const connection = await connectTo(sshd, 'near', { sshOptions: [`Ciphers=${cipher}`, `MACs=${mac}`] });
  const session = await connection.exec('cat');
  const pieces = Array.from({ length: 70 }, (_, i) => randomBytes(i % 2 ? i : 20_000 + i));
  for (const [i, piece] of pieces.entries()) {
    if (i === 35) connection.rekey();
    await new Promise((written) => session.write(piece, written));
  }
  expect((await outcome(session)).bytes.equals(Buffer.concat(pieces))).toBe(true);
});
