import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EscapeReader } from '../../../src/tui/ssh/escapes.js';
import { parseTerminalModes } from '../../../src/tui/ssh/terminal-modes.js';
import { seeded } from '../../support/property.js';

test('escapes count only at the start of a line, however the typing is cut up', () => {
  const typing = fc.string({ unit: fc.constantFrom('~', '.', '?', 'a', '\r', '\n') });
  fc.assert(
    fc.property(typing, fc.integer({ min: 1, max: 5 }), (typed, step) => {
      const input = Buffer.from(`${typed}\r`);
      const reader = new EscapeReader(0x7e, '.?');
      const parts = [];
      for (let at = 0; at < input.length; at += step) parts.push(...reader.read(input.subarray(at, at + step)));
      const expected = `${typed}\r`.replace(
        /^((?:~[.?])*)(~~)?/gm,
        (_, keys, twice) => keys.replace(/~(.)/g, '<$1>') + (twice ? '~' : ''),
      );
      expect(parts.map((part) => (typeof part === 'string' ? `<${part}>` : part)).join('')).toBe(expected);
    }),
    seeded(500),
  );
});

test.for([
  [
    'Linux',
    'speed 9600 baud; rows 24; columns 80; line = 0;\nintr = ^C; erase = ^?; kill = ;; eol = <undef>;\nrprnt = M-^R; min = 1; time = 0;\n-parenb cs8\nicrnl -echo\n',
  ],
  [
    'macOS',
    'speed 9600 baud; 24 rows; 80 columns;\nlflags: -echo\niflags: icrnl\ncflags: cs8 -parenb\ncchars: eol = <undef>; erase = ^?;\n\tintr = ^C; kill = ;; min = 1; reprint = M-^R; time = 0;\n',
  ],
])("stty's listing is read in the layout of %s", ([, listing]) => {
  const characters = { VINTR: 3, VERASE: 127, VKILL: 59, VEOL: 255, VREPRINT: 146 };
  const flags = { PARENB: 0, CS8: 1, ICRNL: 1, ECHO: 0 };
  expect(parseTerminalModes(listing)).toEqual({ ...characters, ...flags, TTY_OP_ISPEED: 9600, TTY_OP_OSPEED: 9600 });
});

test('any listing gives only values that fit the wire', () => {
  const unit = fc.constantFrom('intr = ', 'M-', '^', ';', 'speed ', '99999', ' baud', '-echo', ' ', '\n', 'é');
  fc.assert(
    fc.property(fc.string({ unit, maxLength: 30, size: 'max' }), (listing) =>
      Object.values(parseTerminalModes(listing)).every((value) => value >>> 0 === value),
    ),
    seeded(500),
  );
});
