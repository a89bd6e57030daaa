import { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../../../src/core/base/errors.js';
import { readSocksRequest, SocksError } from '../../../src/core/forward/socks.js';
import { formatForward, parseForward } from '../../../src/core/forward/spec.js';
import { seeded } from '../../support/property.js';

const port = fc.integer({ min: 1, max: 65_535 });
const host = fc.oneof(fc.domain(), fc.ipV4(), fc.ipV6());
const path = fc.stringMatching(/^\/[\w./-]{1,40}$/).map((path) => ({ path }));
const target = fc.oneof(fc.record({ host, port }), path);
const listen = fc.oneof(fc.record({ port }), fc.record({ host: fc.oneof(host, fc.constant('')), port }), path);

test('a forward that is printed reads back the same', () => {
  const forward = fc.oneof(
    fc.record({ flag: fc.constantFrom('-L', '-R'), listen, target }),
    fc.record({ flag: fc.constantFrom('-D', '-R'), listen }),
  );
  fc.assert(
    fc.property(forward, (given) => {
      expect(parseForward(...formatForward(given).split(' '))).toEqual(given);
    }),
    seeded(),
  );
});

test('any text is a forward with ports in range, or a usage error that is safe to print', () => {
  const text = fc
    .array(fc.constantFrom(...':::[]\\/*{$} \x1b\0a', '80', '70000', '::1'))
    .map((parts) => parts.join(''));
  fc.assert(
    fc.property(fc.constantFrom('-L', '-R', '-D'), text, (flag, spec) => {
      let forward;
      try {
        forward = parseForward(flag, spec);
      } catch (error) {
        return error instanceof UsageError && !/\p{Cc}/u.test(error.message);
      }
      return [forward.listen, forward.target].every((end) => !end || end.path || end.port <= 65_535);
    }),
    seeded(1000),
  );
});

/** A client that sends `bytes` in pieces of the given sizes, and ends. */
function clientSending(bytes, sizes) {
  const client = new Duplex({ read() {}, write: (_piece, _encoding, done) => done() });
  for (let at = 0, i = 0; at < bytes.length; i++) {
    const size = sizes[i % sizes.length];
    client.push(Buffer.from(bytes.slice(at, at + size)));
    at += size;
  }
  client.push(null);
  return client;
}

const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

test('a SOCKS request gives its target however it is cut up, and what follows it is kept', async () => {
  const request = fc.tuple(fc.ipV4(), fc.domain(), port).chain(([address, name, port]) => {
    const [quad, text, number] = [address.split('.').map(Number), [...Buffer.from(name)], [port >> 8, port & 255]];
    return fc.constantFrom(
      [[4, 1, ...number, 10, ...quad.slice(1), 109, 101, 0], { host: address.replace(/^\d+/, '10'), port }],
      [[4, 1, ...number, 0, 0, 0, 1, 0, ...text, 0], { host: name, port }],
      [[5, 2, 2, 0, 5, 1, 0, 1, ...quad, ...number], { host: address, port }],
      [[5, 1, 0, 5, 1, 0, 3, text.length, ...text, ...number], { host: name, port }],
      [[5, 1, 0, 5, 1, 0, 4, 0xfd, ...Array(14).fill(0), 9, ...number], { host: 'fd00::9', port }],
    );
  });
  await fc.assert(
    fc.asyncProperty(request, fc.uint8Array(), sizes, async ([bytes, wanted], after, sizes) => {
      const client = clientSending([...bytes, ...after], sizes);
      expect(await readSocksRequest(client, 60_000)).toEqual({ version: bytes[0], target: wanted });
      expect([...(await buffer(client))]).toEqual([...after]);
    }),
    seeded(),
  );
});

test('any bytes give a SOCKS error or a host without control characters', async () => {
  const opening = fc.constantFrom([], [4], [4, 1, 0, 80, 0, 0, 0, 1, 0], [5], [5, 1, 0, 5], [5, 1, 0, 5, 1, 0, 3, 2]);
  await fc.assert(
    fc.asyncProperty(opening, fc.uint8Array({ maxLength: 600, size: 'max' }), sizes, (first, rest, sizes) =>
      readSocksRequest(clientSending([...first, ...rest], sizes), 60_000).then(
        ({ target }) => /^\P{Cc}+$/u.test(target.host),
        (error) => error instanceof SocksError,
      ),
    ),
    seeded(500),
  );
});
