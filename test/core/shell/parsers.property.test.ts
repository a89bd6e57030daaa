import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../../../src/core/base/errors.js';
import { expandBraces, hasWildcard, unescapeGlob } from '../../../src/core/files/wildcards.js';
import { scriptLines } from '../../../src/core/shell/script.js';
import { quoteWord, splitUnfinished, splitWords, startsAtHome } from '../../../src/core/shell/words.js';
import { KeyQueue } from '../../../src/tui/sftp/keys.js';
import { LineEditor } from '../../../src/tui/sftp/line-editor.js';
import { seeded } from '../../support/property.js';

const awkward = fc.string({ unit: fc.constantFrom(...' \t\n"\'\\#*?[]{},~&/-!aé😀', '\udce9') });
const quote = fc.constantFrom(undefined, '"' as const, "'" as const);

test('any names, quoted in any style, are read back as they were and as no pattern', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(awkward, quote)), (names) => {
      const words = splitWords(names.map(([name, style]) => quoteWord(name, style)).join(' '));
      expect(words.map(({ text }) => text)).toEqual(names.map(([name]) => name));
      for (const word of words) {
        expect([hasWildcard(word.pattern), startsAtHome(word), word.source === '&']).toEqual([false, false, false]);
        expect(expandBraces(word.pattern).map(unescapeGlob)).toEqual([word.text]);
      }
    }),
    seeded(500),
  );
});

test('any line is split into words that stand where they say, or refused for an open quote', () => {
  fc.assert(
    fc.property(awkward, (line) => {
      const words = splitUnfinished(line);
      for (const { start, source } of words) expect(source && line.startsWith(source, start)).toBe(true);
      if (words.at(-1)?.openQuote) expect(() => splitWords(line)).toThrow(UsageError);
      else expect(splitWords(line)).toEqual(words);
    }),
    seeded(500),
  );
});

const ENCODINGS = {
  utf8: (text) => Buffer.from(text),
  utf16le: (text) => Buffer.from(text, 'utf16le'),
  utf16be: (text) => Buffer.from(text, 'utf16le').swap16(),
};

async function linesOf(pieces) {
  const lines = [];
  for await (const line of scriptLines(pieces)) lines.push(line);
  return lines;
}

test('a batch gives the same lines however it was saved, and however it arrives', async () => {
  const saving = fc.record({
    lines: fc.array(fc.string({ unit: fc.constantFrom(...'ab é漢😀\u0a0d') })).map((lines) => ['ls', ...lines, 'bye']),
    ending: fc.constantFrom('\n', '\r\n', '\r'),
    mark: fc.constantFrom('', '\ufeff'),
    lastEnding: fc.boolean(),
    encode: fc.constantFrom(...Object.values(ENCODINGS)),
    pieceSize: fc.integer({ min: 1, max: 40 }),
  });
  await fc.assert(
    fc.asyncProperty(saving, async ({ lines, ending, mark, lastEnding, encode, pieceSize }) => {
      const bytes = encode(mark + lines.join(ending) + (lastEnding ? ending : ''));
      const pieces = [];
      for (let at = 0; at < bytes.length; at += pieceSize) pieces.push(bytes.subarray(at, at + pieceSize));
      expect(await linesOf(pieces)).toEqual(lines);
    }),
    seeded(),
  );
});

test('a line with no end is refused before it fills the memory', async () => {
  function* endless() {
    for (;;) yield Buffer.alloc(4096, 'x');
  }
  await expect(linesOf(endless())).rejects.toThrow('longer than 64 KiB');
});

test('no keys put a control into the line, or block those that follow', () => {
  const unit = fc.constantFrom(...'\x1b\x1b[[O1;5~ADbf. é😀\x01\x02\x08\x0b\x12\x14\x17\x19\x1f\x07');
  fc.assert(
    fc.property(fc.string({ unit, size: 'medium' }), (typed) => {
      const [keys, editor] = [new KeyQueue(), new LineEditor(['get a', 'put é b'])];
      keys.push(`${typed}zz\x05!`);
      for (let key = keys.next(); key; key = keys.next()) editor.press(key);
      expect(editor.line).toMatch(/^[^\p{Cc}\p{Cs}]*!$/u);
    }),
    seeded(500),
  );
});
