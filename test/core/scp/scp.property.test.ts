import { readFileSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TshError } from '../../../src/core/base/errors.js';
import { pathWord } from '../../../src/core/scp/command.js';
import { formatEntry, parseEntry } from '../../../src/core/scp/entry.js';
import { ScpReceiver } from '../../../src/core/scp/receiver.js';
import { ScpSender } from '../../../src/core/scp/sender.js';
import { ScpWire } from '../../../src/core/scp/wire.js';
import { copy } from '../../../src/core/transfer/copy.js';
import { must } from '../../support/process.js';
import { damagedCopies, seeded } from '../../support/property.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { snapshot } from '../../support/trees.js';

/** Fetches `path` from a server whose scp says `script` whatever it is told. */
async function fetchFrom(script, path, options = {}) {
  const root = writeFiles(scratchFolder(), { 'target/old': 'old' });
  const exec = async () => {
    const session = PassThrough.from({
      readable: Readable.from([Buffer.from(script)], { objectMode: false }),
      writable: new PassThrough().resume(),
    });
    return Object.assign(session, { stderr: Readable.from([]), exited: Promise.resolve({ code: 0 }) });
  };
  const host = { name: 'odd', id: 'odd', connect: async () => ({ exec, close() {} }) };
  const errors = await copy([{ host, path }], { path: `${root}/target` }, { protocol: 'scp', ...options }).done.then(
    ({ failures }) => failures.map(({ error }) => error),
    (error) => [error],
  );
  return { root, errors, messages: errors.map(({ message }) => message), names: Object.keys(snapshot(root)).sort() };
}

test.for([
  ['another name', 'C0644 1 other\nx\0', 'wanted', 'it sent "other", which was not asked for'],
  ['a hidden name for *', 'C0644 1 .profile\nx\0', '*', 'it sent ".profile", which was not asked for'],
  ['a path', 'C0644 1 ../wanted\nx\0', 'wanted', 'bad line'],
  ['a folder without -r', 'D0755 0 wanted\nE\n', 'wanted', 'is not recursive'],
  ['a file that it disowns', 'C0644 1 old\nx\x01scp: old: I/O error\n', 'old', 'old: I/O error'],
  ['half a file', 'C0644 5000000000 old\nx', 'old', 'scp ended early'],
  ['a fatal error', '\x02scp: \x1b[2Jno\nC0644 1 wanted\nx\0', 'wanted', '\\033[2Jno'],
  ['a greeting', 'Hello there\n', 'wanted', 'it sent "Hello there"'],
])('a server that sends %s changes nothing', async ([, script, path, message]) => {
  const { root, messages, names } = await fetchFrom(script, path);
  expect([messages, names, readFileSync(`${root}/target/old`, 'utf8')]).toEqual([
    [expect.stringContaining(message)],
    ['target', 'target/old'],
    'old',
  ]);
});

test('a warning skips one file, and -T takes any name', async () => {
  const { messages, names } = await fetchFrom('\x01scp: a: Permission denied\nC0644 1 b\nx\0', 'x', { anyNames: true });
  expect([messages, names]).toEqual([['copy with "odd": a: Permission denied'], ['target', 'target/b', 'target/old']]);
});

test('sizes pass 32 bits', () => {
  const entry = { kind: 'file', name: 'a b', mode: 0o640, size: 2 ** 40 + 1 };
  expect(parseEntry(formatEntry(entry).trimEnd())).toEqual(entry);
});

test('whatever a server sends, the copy ends, and nothing lands outside the target', async () => {
  const name = fc.constantFrom('a', 'b', '..', '.', '', '../x', '/x', 'old');
  const line = fc.oneof(
    name.map((chosen) => `D0755 0 ${chosen}\n`),
    name.map((chosen) => `C0644 1 ${chosen}\nx\0`),
    fc.constantFrom('E\n', 'T1 0 1 0\n', '\x01oops\n'),
    fc.string({ maxLength: 8 }),
  );
  const property = fc.asyncProperty(fc.array(line, { maxLength: 8 }), async (lines) => {
    const { errors, names } = await fetchFrom(lines.join(''), '*', { recursive: true });
    expect([
      errors.filter((error) => !(error instanceof TshError)),
      names.filter((path) => !path.startsWith('target')),
    ]).toEqual([[], []]);
  });
  await fc.assert(property, seeded(100));
});

const wireFrom = (bytes) => new ScpWire(Readable.from([Buffer.from(bytes)]), new PassThrough().resume(), 'odd');
const isOurs = (error) => error instanceof TshError && !/\p{Cc}/u.test(error.message);

/** Takes all that is sent, and gives its entries. */
async function receive(bytes) {
  const receiver = await ScpReceiver.start(wireFrom(bytes));
  const entries = [];
  for (let step = await receiver.next(); step; step = await receiver.next()) {
    if (!step.name) continue;
    entries.push(step);
    await receiver.accept(step);
    if (step.kind === 'file') await receiver.endFile();
  }
  return entries;
}

test('a damaged stream gives only plain names and sound numbers, or an error that is safe to print', async () => {
  const stream = 'T12 0 34 0\nD0755 0 dir\n\x01scp: oops\nC0644 3 a.\nabc\0E\nC0600 0 ..b\n\0C0644 9000000000 big\nx';
  expect((await receive(stream.replace(/C0644 9.*/s, ''))).map(({ name }) => name)).toEqual(['dir', 'a.', '..b']);
  const sound = ({ name, mode, size }) => /^(?!\.\.?$)[^/\0]+$/.test(name) && mode <= 0o7777 && size >= 0;
  const streams = fc.oneof(
    ...[stream, stream.replace(/C0644 9.*/s, '')].map((text) => damagedCopies(Buffer.from(text))),
  );
  await fc.assert(
    fc.asyncProperty(streams, (bytes) => receive(bytes).then((entries) => entries.every(sound), isOurs)),
    seeded(500),
  );
});

test('whatever the taker answers, sending ends, and its error is safe to print', async () => {
  const send = async (answers) => {
    const sender = await ScpSender.start(wireFrom(answers.join('')));
    await sender.announce({ kind: 'file', name: 'a', mode: 0o644, size: 1, times: { atime: 1, mtime: 2 } });
    await sender.write([Buffer.of(1)]);
    await sender.endFile();
    return answers.join('').startsWith('\0\0\0\0');
  };
  const answer = fc.oneof({ weight: 3, arbitrary: fc.constant('\0') }, fc.constantFrom(...'\x01\x02\n\x1bx'));
  await fc.assert(
    fc.asyncProperty(fc.array(answer), (answers) => send(answers).catch(isOurs)),
    seeded(),
  );
});

test('a line may have 8 KiB, and folders may be nested 256 deep', async () => {
  const named = (length) => receive(`C0644 0 ${'n'.repeat(length - 7)}\n\0`);
  const nested = (depth) => receive('D0755 0 d\n'.repeat(depth) + 'E\n'.repeat(depth));
  expect([(await named(8192)).length, (await nested(256)).length]).toEqual([1, 256]);
  await expect(named(8193)).rejects.toThrow('a line is longer than 8 KiB');
  await expect(nested(257)).rejects.toThrow('folders are nested more than 256 deep');
});

test.for(['sh', 'bash', 'zsh', 'fish', 'tcsh'])('a path reaches scp as it is, through %s', async (shell) => {
  const paths = fc.sample(fc.string({ minLength: 1 }), seeded(60)).map((text) => `/${text}é`);
  expect(await must(shell, ['-c', `/usr/bin/printf '%s\\n' ${paths.map((path) => pathWord(path)).join(' ')}`])).toBe(
    `${paths.join('\n')}\n`,
  );
});
