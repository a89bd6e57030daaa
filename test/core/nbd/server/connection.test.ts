import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../../../src/core/base/async.js';
import { MiB } from '../../../../src/core/base/bytes.js';
import { Command, Errno, field, Option } from '../../../../src/core/nbd/protocol.js';
import { until } from '../../../support/process.js';
import { optionBytes, rawClient, requestBytes, sized } from '../support/raw-client.js';
import { startServer } from '../support/server.js';
import { testDisk } from '../support/test-disk.js';

async function transmitting(served) {
  const client = await rawClient(served);
  expect(await client.go()).toEqual(['INFO', 'ACK']);
  return client;
}

async function expectService(served) {
  const client = await transmitting(served);
  client.send(requestBytes(Command.READ, 0, 1));
  expect((await client.reply(1)).error).toBe(0);
}

/** A disk on which the requests at offset 0 wait until the gate opens. */
function gatedDisk() {
  const gate = deferred();
  const disk = Object.assign(testDisk(), { open: gate.resolve });
  disk.before = (kind, offset) => ['read', 'write'].includes(kind) && offset === 0 && gate.promise;
  return disk;
}

describe.concurrent('a connection', () => {
  test('answers out of order, and acknowledges a write only once the source has it', async () => {
    const disk = gatedDisk();
    const client = await transmitting(await startServer([disk.plugin]));
    client.send(requestBytes(Command.WRITE, 0, 2, { cookie: 1 }), Buffer.from('hi'));
    client.send(requestBytes(Command.READ, 9, 4, { cookie: 2 ** 52 + 2 ** 31 }));
    expect(await client.reply(4)).toEqual({ error: 0, cookie: 2 ** 52 + 2 ** 31, data: disk.content.subarray(9, 13) });
    disk.open();
    expect((await client.reply()).cookie).toBe(1);
    expect(String(disk.content.subarray(0, 2))).toBe('hi');
  });

  test('answers in order with one thread', async () => {
    const client = await transmitting(await startServer([testDisk().plugin], { mostRequests: 1 }));
    const cookies = Array.from({ length: 40 }, (_, cookie) => cookie);
    client.send(...cookies.map((cookie) => requestBytes(Command.READ, cookie, 1, { cookie })));
    for (const cookie of cookies) expect((await client.reply(1)).cookie).toBe(cookie);
  });

  test.each(['a disconnect request', 'a half-close', 'a stop'])(
    'finishes what is under way after %s',
    async (ending) => {
      const disk = gatedDisk();
      const served = await startServer([disk.plugin]);
      const client = await transmitting(served);
      client.send(requestBytes(Command.WRITE, 0, 2), Buffer.from('hi'));
      if (ending === 'a disconnect request') client.send(requestBytes(Command.DISC));
      if (ending === 'a half-close') client.socket.end();
      await until(() => disk.of('write').length > 0);
      if (ending === 'a stop') void served.server.stop();
      expect(disk.of('close')).toEqual([]);
      disk.open();
      expect((await client.reply()).error).toBe(0);
      await client.dropped();
      expect(disk.of('close')).toHaveLength(1);
    },
  );

  test('does not pass on a write whose payload was cut short', async () => {
    const disk = testDisk();
    const client = await transmitting(await startServer([disk.plugin]));
    client.socket.end(Buffer.concat([requestBytes(Command.WRITE, 0, 100_000), randomBytes(99_999)]));
    await client.dropped();
    expect(disk.calls.map(({ kind }) => kind)).toEqual(['open', 'close']);
  });

  test('serves 64 MiB at once, refuses more, and keeps its place in the stream', async () => {
    const client = await transmitting(await startServer(['null', '1G']));
    client.send(requestBytes(Command.READ, 0, 64 * MiB + 1), requestBytes(99));
    for (const length of [64 * MiB + 1, 64 * MiB]) {
      client.send(requestBytes(Command.WRITE, 0, length));
      client.socket.write(Buffer.alloc(length));
    }
    const errors = [];
    while (errors.length < 4) errors.push((await client.reply()).error);
    expect(errors).toEqual([Errno.EINVAL, Errno.EINVAL, Errno.EINVAL, 0]);
  });

  test('holds back a client that never reads its answers, while the others go on', async () => {
    const served = await startServer(['null', '1G']);
    const deaf = await transmitting(served);
    deaf.send(...Array.from({ length: 10_000 }, () => requestBytes(Command.READ, 0, MiB)));
    await until(() => served.server.activity.bytesRead > 0);
    for (let i = 0; i < 20; i++) await expectService(served);
    expect(served.server.activity.bytesRead).toBeLessThan(8 * MiB);
    deaf.socket.destroy();
    await until(() => served.logged.includes('debug: client 1: disconnected'));
  });

  test("takes no more of a client's requests than fit in its share of memory", async () => {
    const held = [];
    const plugin = {
      name: 'stuck',
      summary: '',
      open: () => ({ size: MiB, read: (buffer) => buffer.length > 1 && new Promise((done) => held.push(done)) }),
    };
    const served = await startServer([plugin]);
    const client = await transmitting(served);
    client.send(...Array.from({ length: 500 }, () => requestBytes(Command.READ, 0, MiB)));
    await until(() => held.length >= 32);
    for (let i = 0; i < 10; i++) await expectService(served);
    expect(held).toHaveLength(32);
    client.socket.destroy();
    await until(
      () => held.splice(0).forEach((done) => void done()) ?? served.logged.includes('debug: client 1: disconnected'),
    );
  });

  test.sequential('drops a client that stalls in the handshake, but not one that waits for a slow source', async () => {
    const disk = testDisk();
    const served = await startServer([disk.plugin], { handshakeMs: 4000 });
    const gate = deferred();
    disk.before = () => gate.promise;
    const going = (await rawClient(served)).go();
    await until(() => disk.calls.length > 0);
    connect(served.endpoint).resume();
    await until(() => served.logged.includes('error: client 2: dropped: its handshake took more than 4.0 s'));
    gate.resolve();
    expect(await going).toEqual(['INFO', 'ACK']);
  });

  test.each([
    ['is not an NBD option', false, Buffer.from('GET / HTTP/1.1\r\n\r\n')],
    [
      'an option of 4294967295 bytes',
      false,
      Buffer.concat([optionBytes(Option.GO).subarray(0, 12), field(4, 2 ** 32 - 1)]),
    ],
    ['too many options', false, Buffer.concat(Array(300).fill(optionBytes(77)))],
    ['is not an NBD request', true, Buffer.alloc(28, 1)],
  ])('drops a client whose bytes are "%s", and serves the next', async (cause, afterHandshake, bytes) => {
    const served = await startServer(['memory', '1M']);
    const client = await (afterHandshake ? transmitting(served) : rawClient(served));
    client.send(bytes);
    await client.dropped();
    await until(() => served.logged.some((line) => line.startsWith('error') && line.includes(cause)));
    await expectService(served);
  });

  test('answers a malformed option with an error, and goes on', async () => {
    const client = await rawClient(await startServer(['memory', '1M']));
    const contexts = (option, ...queries) =>
      client.option(option, sized(''), field(4, queries.length), ...queries.map(sized));
    expect(await client.option(77)).toEqual(['ERR_UNSUP']);
    expect(await client.option(Option.STARTTLS)).toEqual(['ERR_POLICY']);
    expect(await client.option(Option.LIST, field(2, 0))).toEqual(['ERR_INVALID']);
    expect(await client.option(Option.GO, field(4, 9))).toEqual(['ERR_INVALID']);
    expect(await client.go('a\0b')).toEqual(['ERR_INVALID']);
    expect(await client.go('x'.repeat(4097))).toEqual(['ERR_TOO_BIG']);
    expect(await contexts(Option.SET_META_CONTEXT, 'base:allocation')).toEqual(['ERR_INVALID']);
    expect(await client.option(Option.STRUCTURED_REPLY)).toEqual(['ACK']);
    expect(await contexts(Option.LIST_META_CONTEXT)).toEqual(['META_CONTEXT', 'ACK']);
    expect(await contexts(Option.LIST_META_CONTEXT, 'base:')).toEqual(['META_CONTEXT', 'ACK']);
    expect(await contexts(Option.SET_META_CONTEXT, 'base:', 'qemu:x')).toEqual(['ACK']);
    expect(await client.option(Option.ABORT)).toEqual(['ACK']);
    await client.dropped();
  });
});
