import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { catalog } from '../../src/commands/support/catalog.js';
import { parseLine } from '../../src/commands/support/completion/line.js';
import { declaredFlags } from '../../src/commands/support/flags.js';
import { getopt } from '../../src/commands/support/getopt.js';
import { runCommand } from '../../src/commands/support/run.js';

const commands = await Promise.all(
  catalog.map(async ({ name, load }) => {
    const { default: definition } = await load();
    return { name, definition, flags: declaredFlags(new definition()), page: `docs/${name.split(' ')[0]}.md` };
  }),
);

// A flag that takes a value is written with "=". Add to this file at a release; never take from it.
const promised = JSON.parse(readFileSync('test/commands/promised-flags.json', 'utf8'));

test.for(Object.keys(promised))('tsh %s is still there, with every flag that it has had', (name) => {
  const command = commands.find((candidate) => candidate.name === name);
  const working = command?.flags.flatMap(({ names, value, refused }) =>
    refused ? [] : names.map((flag) => (value === undefined ? flag : `${flag}=`)),
  );
  expect(working).toBeDefined();
  expect(promised[name].split(' ').filter((flag) => !working?.includes(flag))).toEqual([]);
});

/** Pieces of code in a page's text, such as `-o KEY=VALUE`. */
function codeSpans(text) {
  return Array.from(text.replace(/^```[\s\S]*?^```/gm, '').matchAll(/`([^`]+)`/g), ([, code]) => code);
}

function flagsIn(text): string[] {
  return codeSpans(text).flatMap((code) =>
    code.startsWith('-') ? (code.match(/(?<!\S)(--\w[\w-]*|-\w\b)/g) ?? []) : [],
  );
}

describe.each(commands)('tsh $name', ({ name, definition, flags, page }) => {
  test('shows examples in --help, and takes the flags that they use', async () => {
    let help = '';
    const stdout = { write: (text) => (help += text) };
    expect(await runCommand([...name.split(' '), '--help'], { stdout, env: {} } as never)).toBe(0);
    const [, examples = ''] = help.split('\nExamples:\n');
    const uses = [...examples.matchAll(new RegExp(`^  (?!#).*?(tsh ${name}\\b.*)`, 'gm'))];
    expect(uses).not.toEqual([]);
    for (const [, line] of uses.filter(([whole, line]) => !/["'(]$/.test(whole.slice(0, -line.length)))) {
      const { words } = parseLine(`${line} `, 'bash', {});
      expect(() => getopt(words.slice(name.split(' ').length), flags, definition.flagsEndAfter)).not.toThrow();
    }
  });

  test(`has each of its flags in ${page}`, () => {
    const documented = [...flagsIn(readFileSync(page, 'utf8')), '--help'];
    expect(flags.flatMap(({ names }) => names).filter((flag) => !documented.includes(flag))).toEqual([]);
  });
});

test.for([...new Set(commands.map(({ page }) => page))])('the tables of %s list only flags that exist', (page) => {
  const declared = commands.flatMap((command) =>
    command.page === page ? command.flags.flatMap(({ names }) => names) : [],
  );
  const tables = readFileSync(page, 'utf8').match(/^\| *Flags? *\|.*\n(\|.*\n)+/gm) ?? [];
  const listed = tables.flatMap((table) =>
    table.split('\n').flatMap((row) => flagsIn(row.split(/(?<!\\)\|/)[1] ?? '')),
  );
  expect(listed).not.toEqual([]);
  expect(listed.filter((flag) => !declared.includes(flag))).toEqual([]);
});
