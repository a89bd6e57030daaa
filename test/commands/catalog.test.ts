import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { catalog } from '../../src/commands/support/catalog.js';
import { parseLine } from '../../src/commands/support/completion/line.js';
import { declaredFlags } from '../../src/commands/support/flags.js';
import { getopt } from '../../src/commands/support/getopt.js';
import { Interrupts } from '../../src/commands/support/interrupts.js';
import { runCommand } from '../../src/commands/support/run.js';
import { Terminal } from '../../src/tui/terminal.js';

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

async function inProcess(line, { program = 'tsh', columns = undefined } = {}) {
  const written = { stdout: '', stderr: '' };
  const [stdout, stderr] = ['stdout', 'stderr'].map((name) => ({ columns, write: (text) => (written[name] += text) }));
  const surroundings = {
    program,
    stdout,
    stderr,
    env: {},
    terminal: new Terminal(stderr, {}),
    interrupts: new Interrupts(),
  };
  return { status: await runCommand(line.split(' '), surroundings), ...written };
}

test.for(['--help', 'dist --help', 'nbd --help'])('tsh %s has examples too', async (line) => {
  expect((await inProcess(line)).stdout).toMatch(/\nExamples:\n {2}tsh /);
});

test.for([
  ['map', 'Did you mean tsh dist map?'],
  ['dist mpa', 'Did you mean tsh dist map?'],
  ['dsit map', 'Did you mean tsh dist?'],
  ['-V', 'Did you mean tsh --version?'],
  ['--json cp a b', 'a command is needed before --json'],
  ['cp --dry a b', 'Did you mean --dry-run?'],
  ['sftp -p 2200 host', 'The port goes with -P.'],
])('the mistake tsh %s is answered with: %s', async ([line, answer]) => {
  expect(await inProcess(line)).toEqual({ status: 1, stdout: '', stderr: expect.stringContaining(answer) });
});

test('under another name, help and errors send nobody to the other tsh', async () => {
  for (const line of ['--help', 'help cp', 'cp', 'scp']) {
    const { stdout, stderr } = await inProcess(line, { program: 'tssh' });
    expect(stdout + stderr).toContain('tssh cp');
    expect(stdout + stderr).not.toMatch(/\btsh (cp|--)/);
  }
});

test.for(['cp', 'demo a b', 'forward', 'nbd serve', 'dist run', 'dist map', 'dist nodes'])(
  'with --json, the failure of tsh %s is an event as well as a line',
  async (line) => {
    const { stdout, stderr } = await inProcess(`${line} --json`);
    const { event, message, hint } = JSON.parse(stdout);
    expect([event, stderr.replace(/^.*?: /, '').split(/\n */)]).toEqual(['error', [message, hint, '']]);
  },
);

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
    const { status, stdout: help } = await inProcess(`${name} --help`);
    expect(status).toBe(0);
    const [, examples = ''] = help.split('\nExamples:\n');
    const uses = [...examples.matchAll(new RegExp(`^  (?!#).*?(tsh ${name}\\b.*)`, 'gm'))];
    expect(uses).not.toEqual([]);
    for (const [, line] of uses.filter(([whole, line]) => !/["'(]$/.test(whole.slice(0, -line.length)))) {
      const { words } = parseLine(`${line} `, 'bash', {});
      expect(() => getopt(words.slice(name.split(' ').length), flags, definition.flagsEndAfter)).not.toThrow();
    }
  });

  test('breaks its help between words on a narrow terminal', async () => {
    const { stdout } = await inProcess(`help ${name}`, { columns: 50 });
    const prose = stdout.split('\n').filter((line) => !line.includes(`tsh ${name}`) && !line.startsWith('  #'));
    expect([stdout.includes(`Usage: tsh ${name} `), prose.filter((line) => line.length > 50)]).toEqual([true, []]);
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
