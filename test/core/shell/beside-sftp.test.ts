import { chmodSync, lutimesSync, mkdirSync, readdirSync, symlinkSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { diskTable } from '../../../src/core/shell/formats.js';
import { must, run } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { SFTP_SERVER } from '../../support/sshd.js';
import { openShell } from './support.js';

const HOUR_AGO = Math.floor(Date.now() / 1000) - 3600;

function makeWorld() {
  const top = scratchFolder();
  const files = { 'a.txt': 'alpha', 'b c.txt': 'beta!!', '.hidden': '', é漢: 'wide', 'sub/x': 'x', 'st*r': 's' };
  const odd = { 'br[1]': '1', br1: '11', '{a,b}': '{', 'back\\slash': '\\', "it's": "'", 'q"': '"', '#h': '#' };
  writeFiles(join(top, 'remote/d'), files);
  writeFiles(join(top, 'remote/odd'), odd);
  writeFiles(join(top, 'local'), { 'up.txt': 'up', 'up 2.txt': 'up two', 'tree/f': 'f', 'tree/g/h': 'h' });
  for (const size of [0, 1023, 1024, 1076, 15_000, 102_300, 102_900, 1_048_500, 1_048_576, 5e9]) {
    writeFiles(join(top, 'remote/sizes'), { [size]: '' });
    truncateSync(join(top, 'remote/sizes', `${size}`), size);
  }
  symlinkSync('a.txt', join(top, 'remote/d/link'));
  symlinkSync('nowhere', join(top, 'remote/d/dangling'));
  symlinkSync('d', join(top, 'remote/dl'));
  mkdirSync(join(top, 'remote/empty'));
  chmodSync(join(top, 'remote/d/st*r'), 0o6741);
  chmodSync(join(top, 'remote/empty'), 0o1776);
  for (const [i, name] of ['.', ...readdirSync(top, { recursive: true }).sort()].entries()) {
    const time = i % 3 ? HOUR_AGO - i * 60 : 1e9 + i;
    lutimesSync(join(top, `${name}`), time, time);
  }
  return top;
}

const snapshot = (top) =>
  must('sh', ['-c', `find . -printf '%p %M %l %n\\n' | sort; find . -type f -size -9k | sort | xargs -d'\\n' cksum`], {
    cwd: top,
  });

/** sftp enters folders one by one, and tsh many at once. */
const foldersSorted = (text) =>
  text.replace(/^((Retrieving|Entering) .*\n)+/gm, (lines) => `${lines.trimEnd().split('\n').sort().join('\n')}\n`);

/** Runs one script under sftp and under tsh, each in a world of its own, and holds all that they did together. */
async function compare(lines, { strict = false, serverFlags = [] } = {}) {
  const script = `${lines.join('\n')}\n`;
  const [theirs, ours] = [makeWorld(), makeWorld()];
  const server = [SFTP_SERVER, '-d', `${theirs}/remote`, ...serverFlags].join(' ');
  const flags = [...(strict ? ['-b', '-'] : []), '-D', server];
  const expected = await run('sftp', flags, { input: script, cwd: `${theirs}/local` });
  const shell = await openShell({ remote: `${ours}/remote`, local: `${ours}/local`, quiet: strict, serverFlags });
  const actual = await shell.batch(script, strict);
  expect(foldersSorted(actual.stdout.replaceAll(ours, theirs))).toBe(foldersSorted(expected.stdout));
  expect(actual.status).toBe(expected.status);
  expect(await snapshot(ours)).toBe(await snapshot(theirs));
  return actual;
}

test('ls prints what sftp prints', async () => {
  const { stdout } = await compare([
    ...['', '-1', '-l', '-la', '-a', '-1r', '-1t', '-ltr', '-l1', '-1l', '-1St'].map((flags) => `ls ${flags} d`),
    ...['', '.', 'd/', 'dl', 'd/*', 'd/*.txt', 'd*', 'd/link', 'empty', 'd/su?', 'd/{a.txt,sub}'].flatMap((path) => [
      `ls ${path}`,
      `dir -l ${path}`,
    ]),
    'ls -lhS sizes',
    'ls -1 */',
    'ls nothing',
    'cd d/sub',
    'ls -1 ..',
    'ls -1 ../../odd/br?',
  ]);
  expect(stdout).toContain('-rwsr-S--x    ?');
});

test("ls -l prints the server's own lines where sftp does", async () => {
  const { stdout } = await compare(['ls -l d', 'ls -ln d', 'ls -lh d', 'ls -l d/*.txt'], {
    serverFlags: ['-P', 'users-groups-by-id'],
  });
  expect(stdout).toMatch(/^-rw-r--r-- {4}1 .* a\.txt$/m);
});

test('quotes, backslashes, patterns and comments mean what they do in sftp', async () => {
  const words = [
    ...['br[1]', '"br[1]"', 'br\\[1]', "'br'?", '{a,b}', 'back\\\\slash', "'back\\\\slash'", '"it\'s"', "it\\'s"],
    ...["'q\"'", '"q\\""', '\\#h', '"#h"', 'br1#comment', 'br1 # comment', '"b\\r1"', '"br1', '*'],
  ];
  const names = ['"c\\d"', '"f\\*"', 'g\\*', 'h\\\\i', 'j*', "k' 'l", '-- -m', 'n o'];
  await compare(['cd odd', ...words.map((word) => `get ${word}`), ...names.map((name) => `mkdir ${name}`)]);
});

test('transfers give the names, modes and messages that they do in sftp', async () => {
  await compare([
    ...['get d/a.txt', 'get d/a.txt new', 'get d/link', 'mget d/*.txt tree', 'get d/*.txt up.txt', 'get d/a.txt ./'],
    ...['get -r d/sub', 'get -R d/sub copy', 'get -r d/sub copy', 'get -r d/sub/. copy', 'get -r dl/ viaLink'],
    ...['get d', 'get missing', 'get -Pf d/a.txt kept', 'reget d/a.txt', 'get -a d/a.txt fresh'],
    ...['put up.txt', 'put up.txt new', 'mput up* empty', 'put up* new', 'put -r tree', 'put -pr tree d', 'put tree'],
    ...['put up.txt ""', 'get -r d/sub/.. dots', 'put -r ./tree/ slashed', 'mget -r emp* tree/g'],
    ...['put missing', 'lcd tree', 'put f', 'put ../up.txt f', 'lpwd', 'lmkdir made', 'lchdir made', 'get f'],
  ]);
});

test('changes on the server come out as they do in sftp', async () => {
  await compare([
    ...['mkdir m', 'mkdir m', 'mkdir x/y', 'rmdir empty', 'rmdir d', 'rename d/a.txt m/a', 'rename -l m/a odd/br1'],
    ...['rename m/a odd/br1', 'rename odd/br1 m', 'ln odd/br1 hard', 'ln -s ../x m/soft', 'symlink y soft'],
    ...['cp hard copied', 'copy hard m/copied', 'chmod 640 odd/b*', 'chmod 9 hard', 'chmod u+x hard', 'rm odd/{a,b}'],
    ...[`chown ${process.getuid()} hard`, `chgrp -h ${process.getgid()} soft`, 'rm d', 'rm dl', 'rm sizes/10*'],
    ...['rm hard copied', 'chdir m', 'pwd', 'cd copied', 'cd', 'PWD', 'version', 'progress', 'progress', 'lumask 22'],
  ]);
});

test.for([
  ['a failure', ['pwd', 'rm missing', 'mkdir after'], 1],
  ['failures that may happen', ['-rm missing', '@-cd x', '-@ lcd x', '  -junk', '@pwd', '', ' # c', 'mkdir a'], 0],
  ['an unknown command', ['junk', 'mkdir after'], 1],
  ['an unknown flag', ['ls -z', 'mkdir after'], 1],
  ['a failed cd', ['cd d/a.txt', 'mkdir after'], 1],
  ['a missing operand', ['rename d', 'mkdir after'], 1],
  ['a failed local command', ['!exit 3', 'mkdir after'], 0],
  ['a link in a tree', ['get -r d', 'mkdir after'], 0],
  ['a pipe in a tree', ['!mkfifo tree/pipe ../remote/d/pipe', 'get -r d', 'put -r tree', 'mkdir after'], 0],
  ['quit', ['bye', 'mkdir after'], 0],
])('a batch with %s echoes, stops and exits as in sftp', async ([, lines, status]) => {
  expect((await compare(lines, { strict: true })).status).toBe(status);
});

test("df has sftp's columns", async () => {
  const { stdout } = await run('sftp', ['-b', '-', '-D', SFTP_SERVER], { input: '@df\n@df -i\n@df -h\n' });
  const lines = stdout.split('\n');
  const [total, , available, free] = lines[1].trim().split(/ +/).map(Number);
  const [totalInodes, , availableInodes, freeInodes] = lines[3].trim().split(/ +/).map(Number);
  const bytes = { totalBytes: total * 1024, availableBytes: available * 1024, freeBytes: free * 1024 };
  const space = { ...bytes, totalInodes, availableInodes, freeInodes };
  expect([...diskTable(space, 'KiB'), ...diskTable(space, 'inodes')]).toEqual(lines.slice(0, 4));
  expect(diskTable({ ...space, totalBytes: 2 ** 38, freeBytes: 2 ** 36, availableBytes: 1536 }, 'scaled')).toEqual([
    lines[4],
    '   256GB    192GB    1.5KB   64.0GB          75%',
  ]);
  expect((await (await openShell()).run('df -h')).stdout).toMatch(/^ {4}Size .*\n +[\d.]+\wB .* \d+%\n$/);
});
