import { chmodSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Packet, Status } from '../../../src/core/sftp/protocol.js';
import { oddHost, packet } from '../../support/odd-sftp.js';
import { partFiles, snapshot } from '../../support/trees.js';
import { bench } from './support.js';

/** Plays `trick` on the first request of a type, and passes everything else on. */
function once(wanted, trick, server = {}) {
  let played = false;
  return oddHost((request) => {
    if (played || request.type !== wanted) return undefined;
    played = true;
    return trick(request);
  }, server);
}

test('a small file comes down with one read, whose look and close follow it', async () => {
  const host = oddHost();
  const { copy, from, to } = bench({ f: 'small' });
  await copy('down', host, 'f');
  const opened = host.requests.indexOf(Packet.OPEN);
  expect(host.requests.slice(opened)).toEqual([Packet.OPEN, Packet.READ, Packet.FSTAT, Packet.CLOSE]);
  expect(snapshot(to)).toEqual(snapshot(from));
});

// Enough of them that the local calls move from threads to the main one on the way.
test.for(['up', 'down'])('small files go %s with their modes and times, read-only ones too', async (direction) => {
  const names = Array.from({ length: 150 }, (_, i) => `t/${i}`);
  const { copy, from, to } = bench(Object.fromEntries(names.map((name, i) => [name, i * 200])));
  for (const name of names) {
    chmodSync(`${from}/${name}`, 0o466);
    utimesSync(`${from}/${name}`, 5, 1234);
  }
  expect(await copy(direction, oddHost(), 't', { preserve: true })).toMatchObject({ errors: [], filesCopied: 150 });
  const seen = names.map((name) => statSync(`${to}/${name}`)).map(({ mode, mtimeMs }) => `${mode & 0o777} ${mtimeMs}`);
  expect(new Set(seen)).toEqual(new Set([`${0o466} 1234000`]));
  expect(snapshot(to)).toEqual(snapshot(from));
});

test.for([
  [
    'a short read',
    'down',
    Packet.READ,
    ({ type, id, fields, forward }) => forward(packet(type, id, (f) => f.string(fields.bytes()).uint64(0).uint32(2))),
  ],
  ['a write that is confirmed and not made', 'up', Packet.WRITE, ({ refuse }) => refuse(Status.OK)],
  ['a refused write', 'up', Packet.WRITE, ({ refuse }) => refuse(Status.FAILURE)],
  ['a drop after the write', 'up', Packet.CLOSE, ({ cut }) => cut()],
  ['a drop after the read', 'down', Packet.CLOSE, ({ cut }) => cut()],
])('after %s, a small file still arrives whole, and alone', async ([, direction, type, trick]) => {
  const { copy, from, to } = bench({ f: 'small' });
  expect(await copy(direction, once(type, trick), 'f')).toMatchObject({ errors: [], bytesSent: 5 });
  expect(snapshot(to)).toEqual(snapshot(from));
});

test.for(['longer than it was', 'brief', 'x'])('a small file that becomes "%s" is copied as that', async (text) => {
  const { copy, from, to } = bench({ f: 'small' });
  utimesSync(`${from}/f`, 5, 5);
  const host = once(Packet.FSTAT, () => writeFileSync(`${from}/f`, text));
  expect((await copy('down', host, 'f')).errors).toEqual([]);
  expect(readFileSync(`${to}/f`, 'utf8')).toBe(text);
});

test('a small file whose close fails never gets its name', async () => {
  const host = oddHost(({ type, refuse }) => (type === Packet.CLOSE ? refuse(Status.FAILURE) : undefined));
  const { copy, to } = bench({ f: 'small' });
  expect((await copy('up', host, 'f')).errors).toEqual([expect.stringMatching(/^close "odd:to\/f"/)]);
  expect(readdirSync(to)).toEqual([]);
});

const many = (count, size) => Object.fromEntries(Array.from({ length: count }, (_, i) => [`t/${i}`, size]));

test('a stopped copy does not send the small files that wait for room, and removes their parts', async () => {
  const { begin, to } = bench(many(10, 100));
  const host = oddHost(({ type }) => void (type === Packet.WRITE && transfer.cancel()));
  const { transfer, finished } = begin('up', host, 't', { tuning: { requests: 1 } });
  await expect(finished).rejects.toThrow('interrupted');
  expect([host.count(Packet.WRITE), partFiles(to)]).toEqual([1, []]);
});

test('small files keep to the short way after a drop', async () => {
  const { copy, from, to } = bench(many(100, 100));
  // With few handles, most files are still to start when it comes.
  const host = once(Packet.WRITE, ({ cut }) => cut(), { prefix: ['prlimit', '--nofile=64'] });
  expect((await copy('up', host, 't')).errors).toEqual([]);
  // Only the short way looks at a file through its handle.
  expect([host.count(Packet.FSTAT) > 20, snapshot(to)]).toEqual([true, snapshot(from)]);
});
