import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { toBytes } from '../../../src/core/base/bytes.js';
import { UsageError } from '../../../src/core/base/errors.js';
import { decodeTextFile } from '../../../src/core/base/text.js';
import { formatValue } from '../../../src/core/dist/format-value.js';
import { expandHosts } from '../../../src/core/dist/hosts.js';
import { parseHostsFile } from '../../../src/core/dist/hosts-file.js';
import { readJobs } from '../../../src/core/dist/input.js';
import { createCodec } from '../../../src/core/dist/remote/codec.js';
import { scanShell } from '../../../src/core/dist/shell-syntax.js';
import { Splitter } from '../../../src/core/dist/splitter.js';
import { compileTemplate } from '../../../src/core/dist/template.js';
import { seeded } from '../../support/property.js';

const cuts = fc.array(fc.nat(200));
const inPieces = (bytes, at) =>
  [0, ...at.toSorted((a, b) => a - b)].map((start, i, all) => bytes.subarray(start, all[i + 1]));

/** The ways in which people save lines. */
const saved = fc
  .tuple(fc.constantFrom('\n', '\r\n', '\r', '\n \n'), fc.constantFrom('', 'bom', 'le', 'be'), fc.boolean())
  .map(([ending, form, last]) => (lines) => {
    const text = (form && '\ufeff') + lines.join(ending) + (last ? ending : '');
    const bytes = Buffer.from(text, form.length === 2 ? 'utf16le' : 'utf8');
    return form === 'be' ? bytes.swap16() : bytes;
  });

async function itemsOf(pieces, format) {
  const items = [];
  for await (const jobs of readJobs(pieces, format)) items.push(...jobs.map(({ item }) => item));
  return items;
}

test('records are the same wherever the stream is cut', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'b', 'aab'), size: 'medium' });
  const check = (whole, at) => {
    const records = [];
    const splitter = new Splitter('aab', 1000, (record) => records.push(String(record)));
    for (const piece of inPieces(Buffer.from(`${whole}.`), at)) splitter.push(piece);
    splitter.end();
    expect(records).toEqual(`${whole}.`.split('aab'));
  };
  fc.assert(fc.property(text, cuts, check), seeded());
});

describe('input', () => {
  test('lines are the same however they are saved and wherever the stream is cut', async () => {
    const lines = fc.array(fc.string({ unit: 'grapheme' }).map((text) => `x${text}`));
    const check = async (items, save, at) => {
      expect(await itemsOf(inPieces(save(items), at), 'lines')).toEqual(items);
    };
    await fc.assert(fc.asyncProperty(lines, saved, cuts, check), seeded());
  });

  test('NUL-separated items keep every byte', async () => {
    const check = async (items, at) => {
      const bytes = Buffer.from(items.flatMap((item) => [...item, 0]));
      expect((await itemsOf(inPieces(bytes, at), 'nul')).map((item) => [...toBytes(item)])).toEqual(items);
    };
    await fc.assert(fc.asyncProperty(fc.array(fc.array(fc.integer({ min: 1, max: 255 }))), cuts, check), seeded());
  });

  test('JSON for a command keeps big numbers, and bad input is named by its line', async () => {
    expect(await itemsOf([Buffer.from('"a b"\n[12345678901234567890]')], 'json-text')).toEqual([
      'a b',
      '[12345678901234567890]',
    ]);
    await expect(itemsOf([Buffer.from('1\n\n{oops\n')], 'json')).rejects.toThrow('read the input, line 3: ');
    await expect(itemsOf([Buffer.from('"é"', 'latin1')], 'json')).rejects.toThrow('line 1: it is not UTF-8');
    await expect(itemsOf([Buffer.from('a\0b\0')], 'lines')).rejects.toThrow('line 1: it has a NUL byte');
    await expect(itemsOf([Buffer.alloc(2 ** 25 + 1, 'x')], 'lines')).rejects.toThrow('larger than 32 MiB');
  });
});

describe('nodes', () => {
  test('ranges expand with their padding, and addresses stay', () => {
    expect(expandHosts('w[08-10],me@r[1,3]n[1-2] [::1]:22,:')).toEqual(
      'w08 w09 w10 me@r1n1 me@r1n2 me@r3n1 me@r3n2 [::1]:22 :'.split(' '),
    );
    expect(() => expandHosts('4/w')).toThrow('number of jobs');
    expect(() => expandHosts('w[3-1]')).toThrow('runs backwards');
    expect(() => expandHosts('w[a-c]')).toThrow('a range is written as');
    expect(() => expandHosts('w[1-99999999999999999999]')).toThrow('at most 10,000');
    expect(() => parseHostsFile('a\nb root\n')).toThrow('line 2 has more than one word');
  });

  test('any list gives plain names or a usage error', () => {
    const check = (list) => {
      try {
        for (const name of expandHosts(list)) expect(name).toMatch(/^(?:[^[\]\s,]|\[.*:.*\])+$/);
      } catch (error) {
        if (!(error instanceof UsageError)) throw error;
      }
    };
    fc.assert(fc.property(fc.string({ unit: fc.constantFrom(...'[]-,: 01a', '[1-3]') }), check), seeded(500));
  });

  test('a file gives the same nodes however it is saved', () => {
    const check = (names, save) => {
      expect(parseHostsFile(decodeTextFile(save(['# fleet', ...names.map((name) => ` ${name}\t# note`)])))).toEqual(
        names,
      );
    };
    fc.assert(fc.property(fc.array(fc.domain()), saved, check), seeded(50));
  });

  test('a table gives its column of hosts, whatever the other cells hold', () => {
    const note = fc.string().map((text) => `"${text.replaceAll('"', '""')}"`);
    const check = (rows, separator) => {
      const lines = [['notes', 'host'], ...rows].map((cells) => cells.join(separator));
      expect(parseHostsFile(lines.join('\n'))).toEqual(rows.map(([, name]) => name));
    };
    const rows = fc.array(fc.tuple(note, fc.domain()));
    fc.assert(fc.property(rows, fc.constantFrom(',', ';', '\t'), check), seeded(50));
  });
});

describe('a command', () => {
  const output = (command, item) => {
    const { script, exports } = compileTemplate(command);
    return String(execFileSync('sh', { input: `${exports({ seq: 7, item })}\n${script}` }));
  };

  test('gets its item as one word of data, whatever quotes surround {}', () => {
    const places = ['{}', '"{}"', "'{}'", '"$(printf %s {})"', `"$(printf %s '{}')"`, '"`printf %s {}`"', `''""{}`];
    const item = fc.string({ unit: fc.constantFrom(...'\'"`$\\ *;(){}a', '$(echo ran)', '\n.') });
    const check = (text) => {
      expect(output(`printf '<%s>' ${places.join(' ')} "it's {}"`, text)).toBe(
        `${`<${text}>`.repeat(7)}<it's ${text}>`,
      );
    };
    fc.assert(fc.property(item, check), seeded(12));
  });

  test("has GNU parallel's other placeholders, and leaves the shell's own braces alone", () => {
    expect(output(`echo {.} {/} {//} {/.} {#} \\{} $\{#} {a} \${}`, 'a.b/c.tar.gz')).toBe(
      'a.b/c.tar c.tar.gz a.b c.tar 7 {} 0 {a} $a.b/c.tar.gz\n',
    );
    expect(output('echo last:\n', 'a  b')).toBe('last: a  b\n');
    expect(output(`sh -c 'echo "$TSH_ITEM"'`, '$x')).toBe('$x\n');
  });

  test.each([
    ['echo $(( ({} + 1) * {#} )) "$((1 << {}))" {}', '3', '28 8 3\n'],
    ["# don't {}\necho {} # it's\necho a#{} $# {}", 'a  b', 'a  b\na#a  b 0 a  b\n'],
    [`x='1 #2'; echo $\{x%% #*} {}`, 'a  b', '1 a  b\n'],
    ['echo hi # note', 'a  b', 'hi a  b\n'],
    ['echo \\;', 'a', '; a\n'],
    [`cat <<-END; echo {}\n\tit's "{}" $(echo {})\n\tEND\necho {}`, '$x  *', `it's "$x  *" $x  *\n$x  *\n$x  *\n`],
    ["cat <<A; cat <<'B'\n{}\nA\n'$(\nB\necho {}", 'a  b', "a  b\n'$(\na  b\n"],
  ])('gets its item around arithmetic, comments and here-documents: %j', (command, item, expected) => {
    expect(output(command, item)).toBe(expected);
  });

  test('never has its item run, or read as an expression', () => {
    for (const command of ['cd /;', 'true &&\n', 'echo | # note', 'true &', '# note', 'cat <<E\nx\nE']) {
      expect(() => compileTemplate(command)).toThrow('would be run as a command');
    }
    expect(() => output('echo $(({} + 1))', 'a[$(echo ran)]')).toThrow('only a whole number');
    expect(() => compileTemplate("cat <<'E'\n{}\nE")).toThrow('quoted here-document');
  });

  test('is cut into pieces that add up to it', () => {
    const unit = fc.constantFrom(...'\'"`$\\ #(){}\n\tE', '<<', '$((', '<<E\n', '\nE\n');
    const check = (command) => Array.from(scanShell(command), ({ text }) => text).join('') === command;
    fc.assert(fc.property(fc.string({ unit }), check), seeded());
  });
});

describe('values', () => {
  const { encode, decode } = createCodec();
  const carried = (value) => decode(JSON.parse(JSON.stringify(encode(value))));

  test('any value survives the wire', () => {
    const key = fc.constantFrom('$', 'value', '__proto__', 'a');
    const kinds = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true };
    const check = (value) => {
      expect(carried(value)).toEqual(value);
    };
    fc.assert(fc.property(fc.anything({ key, maxDepth: 3, ...kinds }), check), seeded(300));
  });

  test('cycles, patterns and URLs survive too, and what cannot is refused', () => {
    const loop = { pattern: /a/giu, url: new URL('file:///a'), bytes: Uint8Array.of(1).buffer, self: new Map() };
    loop.self.set(1, loop);
    const copy = carried(loop);
    expect(copy).toEqual(loop);
    expect(copy.self.get(1)).toBe(copy);
    expect(() => encode([new WeakMap()])).toThrow('a WeakMap cannot be sent');
    expect(() => decode({ $: 'Function', value: '' })).toThrow('no type Function');
    expect(() => decode(JSON.parse('['.repeat(1001) + ']'.repeat(1001)))).toThrow('at most 1000 deep');
  });

  test('a value is shown as JSON only where that loses nothing', () => {
    expect(['a', { a: [1, null] }, [Number.NaN], new Map([[1n, 'a']]), Buffer.of(1, 255)].map(formatValue)).toEqual([
      'a',
      '{"a":[1,null]}',
      '[ NaN ]',
      "Map(1) { 1n => 'a' }",
      '<Buffer 01ff>',
    ]);
  });
});
