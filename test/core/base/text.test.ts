import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromBytes, toBytes } from '../../../src/core/base/bytes.js';
import { decodeTextFile, nearest, printable, printableLines } from '../../../src/core/base/text.js';

test('any bytes survive the trip through a string', () => {
  const survives = (bytes) => toBytes(fromBytes(Buffer.from(bytes))).equals(bytes);
  fc.assert(fc.property(fc.uint8Array(), survives), { seed: 1, numRuns: 2000 });
  expect(toBytes(fromBytes(Buffer.from('f09f9280e9', 'hex'))).toString('hex')).toBe('f09f9280e9');
});

test('controls and stray bytes never reach a terminal', () => {
  expect(printable(`a\x1b[2J\n\u009b日${fromBytes(Buffer.of(0xe9))}💀`)).toBe('a\\033[2J\\012\\302\\233日\\351💀');
  expect(printableLines('a\x1b[2J\r\nb\x07')).toBe('a[2J\nb');
});

test.each([
  ['CRLF', Buffer.from('é a\r\nb\r\n')],
  ['a byte-order mark', Buffer.from('\ufeffé a\nb\n')],
  ['UTF-16LE', Buffer.from('\ufeffé a\r\nb\r\n', 'utf16le')],
  ['UTF-16BE', Buffer.from('\ufeffé a\nb\n', 'utf16le').swap16()],
  ['UTF-16 with no mark', Buffer.from('é a\nb\n', 'utf16le')],
])('a file saved with %s reads as the clean one', (_, bytes) => {
  expect(decodeTextFile(bytes)).toBe('é a\nb\n');
});

test('a mistyped word suggests the nearest, and a far one nothing', () => {
  expect(nearest('mkdri', ['rmdir', 'mkdir'])).toBe('mkdir');
  expect(nearest('banana', ['rmdir', 'mkdir'])).toBeUndefined();
});
