import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError, UsageError } from '../../../src/core/base/errors.js';
import { splitWord } from '../../../src/core/nbd/config.js';
import { cInteger, parseSize } from '../../../src/core/nbd/params.js';
import { Unflushed } from '../../../src/core/nbd/plugins/ssh/unflushed.js';
import { Command, field, Option } from '../../../src/core/nbd/protocol.js';
import { parsePskFile } from '../../../src/core/nbd/psk.js';
import { NbdServer } from '../../../src/core/nbd/server/server.js';
import { formatUri } from '../../../src/core/nbd/uri.js';
import { damagedCopies, seeded } from '../../support/property.js';
import { optionBytes, requestBytes, sized } from './support/raw-client.js';
import { startStack } from './support/stack.js';

const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array));

/** How Node words the faults of a parser. */
const FAULT = /out of range|outside buffer|Cannot read|not a function|undefined|Invalid/;

/** All that a fresh server answers to `input`, when that comes in pieces of `pieceSize`. */
async function converse(input, pieceSize) {
  const { stack, log, logged } = await startStack(['memory', '4K']);
  const output = [];
  const write = (piece, _, done) => output.push(Buffer.from(piece)) && done();
  const socket = new Duplex({ read() {}, write });
  for (let at = 0; at < input.length; at += pieceSize) socket.push(input.subarray(at, at + pieceSize));
  socket.push(null);
  await new NbdServer(stack, { log, mostRequests: 1 }).serve(socket);
  return { output: Buffer.concat(output), logged };
}

test('any conversation ends, with no unexpected error, and its answers do not depend on how it is cut up', async () => {
  const data = fc.oneof(bytes(20), fc.constantFrom(Buffer.alloc(0), Buffer.alloc(6), Buffer.alloc(8)));
  const option = fc.tuple(fc.integer({ min: 3, max: 11 }), data).map(([number, body]) => optionBytes(number, body));
  const offset = fc.oneof(fc.nat(4200), fc.bigInt(0n, 2n ** 64n - 1n));
  const request = fc
    .tuple(fc.nat(8), offset, fc.nat(300), fc.oneof(fc.constant(0), fc.nat(40)))
    .map(([command, at, length, flags]) =>
      Buffer.concat([
        requestBytes(command, at, length, { flags }),
        Buffer.alloc(command === Command.WRITE ? length : 0, length),
      ]),
    );
  const go = optionBytes(Option.GO, sized(''), field(2, 0));
  const parts = [fc.array(option, { maxLength: 4 }), fc.array(request), bytes(27), fc.integer({ min: 1, max: 50 })];
  const property = fc.asyncProperty(...parts, async (options, requests, rest, pieceSize) => {
    const input = Buffer.concat([field(4, 3), ...options, go, ...requests, rest]);
    const [whole, cut] = await Promise.all([converse(input, input.length), converse(input, pieceSize)]);
    expect(whole.logged.join('\n')).not.toMatch(FAULT);
    if (!whole.logged.some((line) => line.includes('dropped'))) expect(cut.output.equals(whole.output)).toBe(true);
  });
  await fc.assert(property, seeded(100));
});

test('a damaged conversation ends, with no unexpected error', async () => {
  const contexts = [sized(''), field(4, 1), sized('base:allocation')];
  const input = Buffer.concat([
    field(4, 3),
    optionBytes(Option.LIST),
    optionBytes(Option.STRUCTURED_REPLY),
    optionBytes(Option.LIST_META_CONTEXT, ...contexts),
    optionBytes(Option.SET_META_CONTEXT, ...contexts),
    optionBytes(Option.GO, sized(''), field(2, 2), field(2, 1), field(2, 3)),
    requestBytes(Command.WRITE, 8, 4),
    Buffer.from('data'),
    ...[Command.BLOCK_STATUS, Command.READ, Command.WRITE_ZEROES].map((command) => requestBytes(command, 8, 4)),
    requestBytes(Command.DISC),
  ]);
  expect((await converse(input, input.length)).output.includes('data')).toBe(true);
  const holds = async (bytes) => {
    expect((await converse(bytes, input.length)).logged.join('\n')).not.toMatch(FAULT);
  };
  await fc.assert(fc.asyncProperty(damagedCopies(input), holds), seeded(400));
});

test('a size is read exactly, or refused', () => {
  const units = {
    '': 1n,
    b: 1n,
    s: 512n,
    K: 1024n,
    m: 2n ** 20n,
    G: 2n ** 30n,
    T: 2n ** 40n,
    p: 2n ** 50n,
    E: 2n ** 60n,
  };
  const exact = fc.property(
    fc.oneof(fc.bigInt(0n, 9000n), fc.bigInt(0n, 2n ** 64n)),
    fc.constantFrom(...Object.keys(units)),
    (count, unit) => {
      const parse = () => parseSize(`${count}${unit}`, 'size');
      if (count * units[unit] < 2n ** 53n) expect(BigInt(parse())).toBe(count * units[unit]);
      else expect(parse).toThrow(UsageError);
    },
  );
  fc.assert(exact, seeded());
});

test("an integer is read in each of C's bases", () => {
  const forms = (n) => [`${n}`, `0x${n.toString(16)}`, `0${n.toString(8)}`];
  fc.assert(
    fc.property(fc.maxSafeNat(), (n) => forms(n).every((text) => cInteger(text) === n)),
    seeded(),
  );
});

test('a word is a key and all that follows its first equals sign, or a bare value', () => {
  const property = fc.property(
    fc.stringMatching(/^[a-z][a-z0-9._-]*$/),
    fc.string({ unit: 'binary' }),
    (key, value) => {
      expect(splitWord(`${key}=${value}`)).toEqual([key, value]);
      expect(splitWord(`./${key}=${value}`)).toBeUndefined();
    },
  );
  fc.assert(property, seeded());
});

test('a URI gives back the export and the socket, whatever they hold', () => {
  const text = fc.string({ unit: 'grapheme', minLength: 1 });
  const property = fc.property(text, text, (name, path) => {
    const [, exported, socket] = /^nbd\+unix:\/\/\/([^?#&\s]*)\?socket=([^?#&\s]*)$/.exec(
      formatUri({ path }, name, false),
    );
    expect([exported, socket].map(decodeURIComponent)).toEqual([name, path]);
  });
  fc.assert(property, seeded());
});

test('a file of keys gives the same keys however it was saved, and rubbish is refused', () => {
  const key = fc.uint8Array({ minLength: 1, maxLength: 64 }).map((array) => Buffer.from(array));
  const keys = fc.dictionary(fc.stringMatching(/^[a-z][a-z0-9@.]*$/), key, { minKeys: 1 });
  const saved = fc.property(
    keys,
    fc.constantFrom('\n', '\r\n', '\n\n'),
    fc.constantFrom('utf8', 'utf16le'),
    (byUser, end, encoding) => {
      const lines = Object.entries(byUser).map(([user, secret]) => `${user}:${secret.toString('hex').toUpperCase()}`);
      expect(parsePskFile(Buffer.from(`\ufeff${lines.join(end)}`, encoding))).toEqual(new Map(Object.entries(byUser)));
    },
  );
  fc.assert(saved, seeded(50));
  const rubbish = fc.property(
    bytes(60),
    (junk) => void expect(() => parsePskFile(Buffer.concat([junk, Buffer.from('\nx:y\n')]))).toThrow(TshError),
  );
  fc.assert(rubbish, seeded(50));
});

test('repeating the kept writes never undoes a newer one, and restores everything if all were kept', () => {
  const write = fc.record({
    offset: fc.nat(40),
    data: fc.uint8Array({ minLength: 1, maxLength: 20 }).map((array) => Buffer.from(array)),
  });
  const property = fc.property(
    fc.array(fc.oneof(write, write, fc.constant('flush')), { maxLength: 30, size: 'max' }),
    (steps) => {
      const unflushed = new Unflushed(1500);
      const current = Buffer.alloc(60);
      let durable = Buffer.alloc(60);
      let flushing;
      for (const step of steps) {
        if (step !== 'flush') {
          current.set(step.data, step.offset);
          unflushed.add(step, Boolean(flushing));
        } else if (flushing) {
          unflushed.settle(flushing.serial);
          [durable, flushing] = [flushing.content, undefined];
        } else flushing = { serial: unflushed.latest, content: Buffer.from(current) };
      }
      const repeatedOn = (content) => {
        const result = Buffer.from(content);
        for (const { offset, data } of unflushed.merged().reverse()) result.set(data, offset);
        return result;
      };
      expect(repeatedOn(current)).toEqual(current);
      if (unflushed.complete) expect(repeatedOn(durable)).toEqual(current);
    },
  );
  fc.assert(property, seeded());
});
