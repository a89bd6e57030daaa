import { PassThrough } from 'node:stream';
import { finished } from 'node:stream/promises';
import { expect, test } from 'vitest';
import { Tail } from '../../../src/core/base/tail.js';

test('a tail keeps the last bytes, joins a character that came in two pieces, and is safe to print', async () => {
  const stream = new PassThrough();
  const tail = new Tail(stream, 16);
  for (const piece of ['x'.repeat(100), '\r\n\n caf', Buffer.of(0xc3), Buffer.of(0xa9), '\x1b[2J\n'])
    stream.write(piece);
  await finished(stream.end());
  expect(tail.summary).toBe('xx; café\\033[2J');
});
