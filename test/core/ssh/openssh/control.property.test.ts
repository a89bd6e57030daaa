import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeFields } from '../../../../src/core/ssh/channels/messages.js';
import { readMessages } from '../../../../src/core/ssh/openssh/control.js';
import { seeded } from '../../../support/property.js';

test('messages come out whole however the stream is cut, until one claims to be too long', () => {
  const message = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes));
  fc.assert(
    fc.property(fc.array(message), fc.integer({ min: 1, max: 50 }), (messages, step) => {
      const socket = new PassThrough();
      const seen = [];
      readMessages(socket, (one) => seen.push(one));
      const stream = encodeFields([...messages, 2 ** 31, 'more']);
      for (let at = 0; at < stream.length; at += step) socket.emit('data', stream.subarray(at, at + step));
      expect([seen, socket.destroyed]).toEqual([messages, true]);
    }),
    seeded(),
  );
});
