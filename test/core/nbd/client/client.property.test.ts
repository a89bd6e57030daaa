import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromBytes } from '../../../../src/core/base/bytes.js';
import { UsageError } from '../../../../src/core/base/errors.js';
import { Handshake } from '../../../../src/core/nbd/client/handshake.js';
import { ProtocolError, ReplyParser } from '../../../../src/core/nbd/client/replies.js';
import { parseNbdUri } from '../../../../src/core/nbd/client/uri.js';
import { Chunk, Command, field } from '../../../../src/core/nbd/protocol.js';
import { optionReply } from '../../../../src/core/nbd/server/option-data.js';
import { formatUri } from '../../../../src/core/nbd/uri.js';
import { damage, damagedCopies, seeded } from '../../../support/property.js';
import { chunk, GREETING } from '../support/upstream.js';

const UNSET = 0xff;
/** Feeds the bytes of the reply to a read at 10, in pieces of the given sizes and by both ways in. */
function parseRead(bytes, length, sizes = [bytes.length]) {
  const request = { command: Command.READ, offset: 10, buffer: Buffer.alloc(length, UNSET) };
  let answered = false;
  const parser = new ReplyParser({ structured: true }, new Map([[1, request]]), () => {
    answered = true;
  });
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const space = turn % 2 ? parser.space() : undefined;
    const piece = bytes.subarray(at, at + Math.min(sizes[turn % sizes.length], space?.length ?? Infinity));
    if (space) parser.filled(piece.copy(space));
    else parser.push(piece);
    at += piece.length;
  }
  return answered && !request.error ? request.buffer : undefined;
}

/** Each part is `[start, length, value]`, where the value 0 is a hole. */
const replyOf = (parts) =>
  Buffer.concat([
    ...parts.map(([start, length, value]) =>
      chunk(
        1,
        value ? Chunk.OFFSET_DATA : Chunk.OFFSET_HOLE,
        [field(8, 10 + start), value ? Buffer.alloc(length, value) : field(4, length)],
        false,
      ),
    ),
    chunk(1, Chunk.NONE),
  ]);

const tiling = fc.array(fc.tuple(fc.integer({ min: 1, max: 40 }), fc.nat(3)), { minLength: 1 }).chain((runs) => {
  const content = Buffer.concat(runs.map(([length, value]) => Buffer.alloc(length, value)));
  const parts = runs.map((run, i) => [runs.slice(0, i).reduce((sum, [length]) => sum + length, 0), ...run]);
  return fc.tuple(fc.constant(content), fc.shuffledSubarray(parts, { minLength: parts.length }));
});

test('a read is put together from chunks in any order, however the stream is cut', () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 50 }), { minLength: 1 });
  fc.assert(
    fc.property(tiling, sizes, ([content, parts], cuts) =>
      content.equals(parseRead(replyOf(parts), content.length, cuts)),
    ),
    seeded(),
  );
});

test('a damaged reply never passes with bytes that the server did not send', () => {
  const holds = ([content, parts], spoil) => {
    const said = spoil(replyOf(parts)).map((byte) => Math.min(byte, UNSET - 1));
    try {
      return !parseRead(said, content.length)?.includes(UNSET);
    } catch (error) {
      return error instanceof ProtocolError;
    }
  };
  fc.assert(fc.property(tiling, damage(), holds), seeded(1000));
});

test('a damaged handshake ends, and never in a fault of the parser', async () => {
  const bytes = Buffer.concat([
    GREETING,
    optionReply(8, 1),
    ...[optionReply(10, 4, field(4, 7), Buffer.from('base:allocation')), optionReply(10, 1)],
    optionReply(7, 3, field(2, 0), field(8, 4096), field(2, 1)),
    optionReply(7, 3, field(2, 3), field(4, 1), field(4, 512), field(4, 4096)),
    optionReply(7, 1),
  ]);
  const negotiate = async (said) => {
    const stream = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
    stream.push(said);
    stream.push(null);
    const handshake = new Handshake({ stream });
    await handshake.begin();
    return handshake.go('');
  };
  expect(await negotiate(bytes)).toMatchObject({ size: 4096, structured: true, allocationContext: 7 });
  const holds = (said) => negotiate(said).then(Boolean, (error) => !/^(Range|Type)Error/.test(error.name));
  await fc.assert(fc.asyncProperty(damagedCopies(bytes), holds), seeded(500));
});

test('a URI that tsh prints is read back as the same place, whatever bytes its names hold', () => {
  const name = fc.oneof(
    fc.constantFrom('a/../b', '/x', 'a+b'),
    fc.uint8Array({ minLength: 1 }).map((bytes) => fromBytes(Buffer.from(bytes))),
  );
  const tcp = fc.record({
    host: fc.constantFrom('host.test', '::1', 'fe80::1%lo'),
    port: fc.integer({ min: 1, max: 65_535 }),
  });
  const holds = (endpoint, exportName, tls) => {
    expect(parseNbdUri(formatUri(endpoint, exportName, tls))).toMatchObject({
      endpoint,
      exportName,
      tls: { mode: tls ? 'require' : undefined },
    });
  };
  fc.assert(fc.property(fc.oneof(tcp, fc.record({ path: name })), name, fc.boolean(), holds), seeded());
});

test('any other text is a URI or a usage error', () => {
  const holds = (start, rest) => {
    try {
      return typeof parseNbdUri(start + rest).exportName === 'string';
    } catch (error) {
      return error instanceof UsageError;
    }
  };
  fc.assert(fc.property(fc.constantFrom('', 'nbd://', 'nbds+unix:///?socket='), fc.string(), holds), seeded());
});
