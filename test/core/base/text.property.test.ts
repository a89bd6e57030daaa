import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromBytes, toBytes } from '../../../src/core/base/bytes.js';
import { exactShellWord } from '../../../src/core/base/shell-word.js';
import { decodeTextFile, nearest, printable, printableLines } from '../../../src/core/base/text.js';
import { run } from '../../support/process.js';
import { seeded } from '../../support/property.js';

test('any bytes survive the trip through a string', () => {
  const survives = (bytes) => toBytes(fromBytes(Buffer.from(bytes))).equals(bytes);
  fc.assert(fc.property(fc.uint8Array(), survives), seeded(2000));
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

test('a carriage return on its own ends a line, however many there are', () => {
  expect(decodeTextFile(Buffer.from('a\r\r\nb\r\rc'))).toBe('a\nb\n\nc');
  expect(decodeTextFile(Buffer.alloc(2 ** 22, '\r')) === '\n'.repeat(2 ** 22)).toBe(true);
});

test('any bytes are a text without carriage returns, which can be made printable', () => {
  const holds = (bytes) => {
    const text = decodeTextFile(Buffer.from(bytes));
    return !text.includes('\r') && !/[\p{Cc}\p{Cs}]/u.test(printable(text));
  };
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 0xff, 0xfe, 0xd8, 13, 10));
  fc.assert(fc.property(fc.array(byte), holds), seeded(1000));
});

test('any bytes but NUL reach a program as one word, through a shell', async () => {
  const byte = fc.oneof(fc.integer({ min: 1, max: 255 }), fc.constantFrom(...Buffer.from('\'"\\$`\n ~=')));
  const words = fc.sample(fc.array(byte), seeded(40)).map((bytes) => Buffer.from(bytes));
  const input = words.map((word) => `printf '%s\\0' ${exactShellWord(fromBytes(word))}\n`).join('');
  expect((await run('sh', [], { input })).bytes).toEqual(Buffer.concat(words.flatMap((word) => [word, Buffer.of(0)])));
});

test('a mistyped word suggests the nearest, and a far one nothing', () => {
  expect(nearest('mkdri', ['rmdir', 'mkdir'])).toBe('mkdir');
  expect(nearest('banana', ['rmdir', 'mkdir'])).toBeUndefined();
});
