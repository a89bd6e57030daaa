import { existsSync, readdirSync, readFileSync, statSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { InterruptedError } from '../../../src/core/base/errors.js';
import { commandNames } from '../../../src/core/shell/builtins/all.js';
import { Completer } from '../../../src/core/shell/completion.js';
import { until } from '../../support/process.js';
import { scratchFolder, sha256, writeFiles } from '../../support/scratch.js';
import { openShell } from './support.js';

const text = (...parts) => readFileSync(join(...parts), 'utf8');

test('a failure names the operation, the path and the reason', async () => {
  const { run, remote, local } = await openShell({ remoteFiles: { 'd/f': 'x', g: 'y' } });
  const expected = {
    'get nothing': 'get "far:R/nothing": no such file or directory',
    'get no*': 'get "far:R/no*": no such file or directory',
    'put nothing': `put "${local}/nothing": no such file or directory`,
    'cd g': 'change to "far:R/g": it is not a folder',
    'cd x': 'change to "far:R/x": no such file or directory',
    'mkdir d': 'make folder "far:R/d": that name is taken',
    'rmdir d': 'remove folder "far:R/d": it is not empty',
    'rmdir g': 'remove folder "far:R/g": it is not a folder',
    'rm d': 'remove "far:R/d": it is a folder, which takes rmdir or rm -r',
    'rename g d': 'rename "far:R/g" to "R/d": a folder is in the way',
    'cat d': 'read "far:R/d": it is a folder',
    'readlink g': 'read link "far:R/g": it is not a link',
    'chmod 600 x': 'change the mode of "far:R/x": no such file or directory',
    'chmod rw g': 'chmod: "rw" is not an octal number up to 177777',
    'rm ""': 'a path is empty',
    'get "g': 'a quote (") is never closed',
    'wait 7': 'wait: there is no job "7"',
    'mkdri x': 'unknown command "mkdri"\n          Did you mean mkdir?',
    'ls -z': 'ls: unknown flag -z\n          Usage: ls [-1afhlnrSt] [PATH]',
    'rm g &': 'rm: only a transfer can run in the background\n          Usage: rm [-fr] PATH',
  };
  for (const [line, message] of Object.entries(expected)) {
    const { ok, stderr } = await run(line);
    expect([ok, stderr.replaceAll(remote, 'R')], line).toEqual([false, `tsh sftp: ${message}\n`]);
  }
});

test("a server's refusals and missing extensions are named", async () => {
  const { run } = await openShell({ remoteFiles: { f: 'x' }, serverFlags: ['-P', 'remove,statvfs,fsync'] });
  expect((await run('rm f')).stderr).toMatch(/remove ".*f": permission denied/);
  expect((await run('df')).stderr).toMatch(/not supported by the server .*statvfs/);
  await run('get f');
  expect(await run('put -f f g')).toMatchObject({ ok: true, stderr: expect.stringContaining('not flushed') });
});

test('reget and reput carry on a true prefix, and leave any other file alone', async () => {
  const { run, remote, local } = await openShell({ remoteFiles: { down: 300_000 }, localFiles: { up: 300_000 } });
  for (const [command, from, to] of [
    ['reget down', join(remote, 'down'), join(local, 'down')],
    ['reput up', join(local, 'up'), join(remote, 'up')],
  ]) {
    writeFileSync(to, 'not the start');
    expect(await run(command)).toMatchObject({ ok: false, stderr: expect.stringContaining('not the start of the') });
    expect(text(to)).toBe('not the start');
    writeFileSync(to, readFileSync(from).subarray(0, 100_000));
    const { ino } = statSync(to);
    expect((await run(command)).ok).toBe(true);
    expect([sha256(to), statSync(to).ino]).toEqual([sha256(from), ino]);
  }
});

test('a working folder with pattern characters in its name is no pattern', async () => {
  const files = { 'a[1]*/f': 'right', 'a1x/f': 'wrong' };
  const { batch, remote, local } = await openShell({ remoteFiles: files, localFiles: files });
  expect((await batch('cd "a[1]*"\nlcd "a[1]*"\nget ? got\nput ? sent\nrm ?')).status).toBe(0);
  expect([text(local, 'a[1]*/got'), text(remote, 'a[1]*/sent')]).toEqual(['right', 'right']);
  expect([existsSync(join(remote, 'a[1]*/f')), existsSync(join(remote, 'a1x/f'))]).toEqual([false, true]);
});

test('names that are not UTF-8 pass through a batch, and controls never reach the output', async () => {
  const { batch, run, remote } = await openShell({ localFiles: { f: 'x' }, remoteFiles: { 'e\x1b[2J': '' } });
  await batch(Buffer.from('put f caf\xe9\n', 'latin1'));
  expect(readdirSync(remote, 'latin1')).toContain('caf\xe9');
  expect((await run('ls -1')).stdout).toBe('caf\\351\ne\\033[2J\n');
  for (const line of ['tree', 'ls -l', 'stat e*', 'get e*', 'rm e*'])
    expect((await run(line)).stdout).not.toContain('\x1b');
});

test('a bare ~ is the home folder on either side', async () => {
  const home = writeFiles(scratchFolder(), { mine: 'local home' });
  const { batch, remote } = await openShell({ env: { HOME: home }, remoteFiles: { 'd/~lock': 'kept' } });
  expect((await batch('cd d\nput ~/m* ~\nget ~lock ~/\nmkdir "~"')).status).toBe(0);
  expect([text(remote, 'mine'), text(home, '~lock'), existsSync(join(remote, 'd/~'))]).toEqual([
    'local home',
    'kept',
    true,
  ]);
});

test('rm -r removes a tree and follows no link', async () => {
  const { run, remote } = await openShell({ remoteFiles: { 't/a/b/c': '', 't/.d': '', 'keep/f': 'safe' } });
  for (const link of ['t/a/out', 'top', 'top2']) symlinkSync(join(remote, 'keep'), join(remote, link));
  for (const path of ['.', '..', 'top/.', 'keep/../', '~', `..//${basename(remote)}`])
    expect((await run(`rm -r ${path}`)).stderr).toContain('never');
  for (const path of ['t', 'top/', 'top?/']) expect((await run(`rm -r ${path}`)).ok).toBe(true);
  expect(readdirSync(remote, { recursive: true })).toEqual(['keep', 'keep/f']);
  expect([(await run('rm -r t')).ok, (await run('rm -rf t')).ok, (await run('rm -f t*')).ok]).toEqual([
    false,
    true,
    true,
  ]);
});

test('rm -r names what stays, and not each folder above it', async () => {
  const { run } = await openShell({ remoteFiles: { 't/a/b': '' }, serverFlags: ['-P', 'remove'] });
  expect((await run('rm -r t')).stderr).toMatch(/^tsh sftp: remove ".*t\/a\/b": permission denied\n$/);
});

test('mkdir -p makes parents, and mv moves into folders without losing a file', async () => {
  const { batch, run, remote } = await openShell({ remoteFiles: { a1: '1', a2: '2', b: '3', 'p/b': '4' } });
  expect((await batch('mkdir -p x/y/z\nmkdir -p x/y\nmv a* x/y/z\nmv x w')).status).toBe(0);
  expect(readdirSync(join(remote, 'w/y/z'))).toEqual(['a1', 'a2']);
  expect((await run('mv b p/b w')).stderr).toContain('two of the sources have that name');
  expect((await run('mv w/y/z/* b')).stderr).toContain('not a folder');
  expect((await run('mkdir -p b/c')).ok).toBe(false);
  expect(text(remote, 'b')).toBe('3');
});

test('cat, stat, readlink, du and tree describe what is there', async () => {
  const remoteFiles = { 't/big': 700_000, 't/s/two': 2048, 't/.dot': 1, one: 'one\n' };
  const { run, remote } = await openShell({ remoteFiles });
  symlinkSync('s/two', join(remote, 't/l'));
  utimesSync(join(remote, 'one'), 1e9, 1e9);
  const out = async (line) => (await run(line)).stdout;
  expect(await out('stat one')).toMatch(/Type: file\n +Size: 4\n +Mode: 0644 .*Modified: 2001-09-09T01:46:40Z\n$/s);
  expect(await out('stat t/l')).toContain('Type: link\n  Target: s/two');
  expect(
    (await run('cat one t/big')).bytes.equals(
      Buffer.concat(['one', 't/big'].map((f) => readFileSync(join(remote, f)))),
    ),
  ).toBe(true);
  expect(await run('cat missing one')).toMatchObject({ ok: false, stdout: 'one\n' });
  expect([await out('readlink t/l'), await out('readlink -f t/l')]).toEqual(['s/two\n', `${remote}/t/s/two\n`]);
  expect(await out('du t')).toBe('2       t/s\n686     t\n');
  expect(await out('du -sh')).toBe('686K    .\n');
  expect(await out('tree t')).toBe('t\n├── big\n├── l@\n└── s/\n    └── two\n1 folder, 3 files\n');
  expect(await out('tree -a t')).toContain('.dot');
  expect(await out('tree -d')).toBe('.\n└── t/\n    └── s/\n2 folders\n');
  expect(await out('ls -n one')).toMatch(new RegExp(`\\? ${process.getuid()} +${process.getgid()} +4 `));
});

test('edit uploads a change, also to a new file, and cleans up', async () => {
  const TMPDIR = scratchFolder();
  const { run, remote } = await openShell({ remoteFiles: { 'a $b': 'one\n' }, env: { TMPDIR, EDITOR: 'echo two >>' } });
  expect([(await run('edit "a $b"')).ok, (await run('edit new')).ok]).toEqual([true, true]);
  expect([text(remote, 'a $b'), text(remote, 'new'), readdirSync(TMPDIR)]).toEqual(['one\ntwo\n', 'two\n', []]);
});

test.for([
  [
    'the remote file changed, even to the same size and time',
    'touch -r $R $R.t; echo ONE >$R; touch -r $R.t $R',
    'ONE\n',
  ],
  ['the editor failed', 'false', 'one\n'],
])('edit keeps both versions if %s', async ([, meanwhile, left]) => {
  const remote = scratchFolder();
  const env = { TMPDIR: scratchFolder(), R: join(remote, 'f'), EDITOR: `e() { echo mine >"$1"; ${meanwhile}; }; e` };
  const { run } = await openShell({ remote, remoteFiles: { f: 'one\n' }, env });
  const { ok, stderr } = await run('edit f');
  expect([ok, text(remote, 'f')]).toEqual([false, left]);
  await run(/to upload it: (.*)/.exec(stderr)[1]);
  expect(text(remote, 'f')).toBe('mine\n');
});

test('a batch waits for its background jobs, which keep the folders that they began in', async () => {
  const { batch, local } = await openShell({ remoteFiles: { f: 100_000, 'd/x': '' }, localFiles: { 'e/x': '' } });
  expect((await batch('get f &\nlcd e\ncd d')).status).toBe(0);
  expect(statSync(join(local, 'f')).size).toBe(100_000);
  expect(await batch('get x no/such/folder &')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('no such'),
  });
});

test('a cancelled job leaves no file under its name, and is no failure', async () => {
  const { run, local } = await openShell({ remoteFiles: { f: 1_000_000 }, transfers: { bytesPerSecond: 1000 } });
  expect((await run('get f &')).stdout).toBe('[1] get f\n');
  expect((await run('jobs')).stdout).toMatch(/^\[1\] copying .* get f\n$/);
  expect((await run('cancel %1')).stderr).toBe('tsh sftp: [1] get f: cancelled\n');
  expect([(await run('jobs')).stdout, (await run('wait 1')).ok, existsSync(join(local, 'f'))]).toEqual([
    '',
    true,
    false,
  ]);
});

test('-l holds a cp that passes through this machine, and not one that the server makes itself', async () => {
  const world = { remoteFiles: { f: 1_000_000 }, transfers: { bytesPerSecond: 1000 } };
  expect((await (await openShell(world)).run('cp f g')).ok).toBe(true);
  const { run, shell } = await openShell({ ...world, serverFlags: ['-P', 'copy-data'] });
  await run('cp f g &');
  await until(() => shell.jobs.running[0].transfer.status().bottleneck === 'rate-limit');
  await run('cancel');
});

test('local commands run in the local folder, and help knows every command', async () => {
  const { batch, run, local } = await openShell({ localFiles: { 'a b/x': '' } });
  await batch("lcd 'a b'\n!echo \"it's\" >made # no comment to sftp\nlls -d x* >listed");
  expect([text(local, 'a b/made'), text(local, 'a b/listed')]).toEqual(["it's\n", 'x\n']);
  const { stdout } = await run('help');
  expect(stdout.split('\n').filter((line) => line.length > 80)).toEqual([]);
  for (const name of commandNames) expect(stdout).toContain((await run(`help ${name}`)).stdout.split('\n')[0]);
});

test('Tab completes commands, and paths on the side that each operand is on', async () => {
  const remoteFiles = { 'my file': '', 'my dir/in': '', report1: '', report2: '', '-dash': '', '.dot': '', 'a*#': '' };
  const { shell, remote } = await openShell({ remoteFiles, localFiles: { 'my local': '' } });
  symlinkSync('my dir', join(remote, 'link'));
  const completer = new Completer(shell);
  const expected = {
    '-lmk': '-lmkdir ',
    'help ren': 'help rename ',
    'get my\\ f': 'get my\\ file ',
    'get -p "my f': 'get -p "my file" ',
    "get 'my d": "get 'my dir/",
    'get my\\ dir/': 'get my\\ dir/in ',
    'get r': 'get report',
    'get report1 m': 'get report1 my\\ local ',
    'put m': 'put my\\ local ',
    'put x re': 'put x report',
    'cd m': 'cd my\\ dir/',
    'cd l': 'cd link/',
    'rm a': 'rm a\\*\\# ',
    'rm -d': 'rm ./-dash ',
    'cat x y ~/.': 'cat x y ~/.dot ',
    'chmod 644 my\\ f': 'chmod 644 my\\ file ',
    'chmod r': 'chmod r',
    '!cat m': '!cat my\\ local ',
    'ls nowhere/': 'ls nowhere/',
    'ls # r': 'ls # r',
  };
  for (const [typed, completed] of Object.entries(expected))
    expect((await completer.complete(typed)).text).toBe(completed);
  expect((await completer.complete('cd ')).choices).toEqual(['link/', 'my dir/']);
});

test.for(['!ls ', 'lls ', '!ls "', "LLS '"])(
  'after %s, Tab quotes a name for the shell that will read it',
  async (start) => {
    const name = 'x $(>ran)`>ran`;&|\'"\\#*!';
    const { shell, run, local } = await openShell({ localFiles: { [name]: '' } });
    const { text: line } = await new Completer(shell).complete(`${start}x`);
    await run(`${line}>listed`);
    expect([readdirSync(local).sort(), text(local, 'listed')]).toEqual([['listed', name], `${name}\n`]);
  },
);

test('an interrupt stops cat on a terminal within a screenful', async () => {
  const { shell } = await openShell({ remoteFiles: { f: 'x'.repeat(2_000_000) } });
  const stop = new AbortController();
  let shown = 0;
  Object.assign(shell.frontend.streams.stdout, { isTTY: true }).on('data', (piece) => {
    shown += piece.length;
    setImmediate(() => stop.abort(new InterruptedError()));
  });
  await expect(shell.run('cat f', stop.signal)).rejects.toThrow('interrupted');
  expect(shown).toBeLessThanOrEqual(16 * 1024);
});

test('cat shows a long file on a terminal in order', async () => {
  const lines = Array.from({ length: 300_000 }, (_, index) => `${index} é\n`).join('');
  const { shell, run } = await openShell({ remoteFiles: { f: lines } });
  Object.assign(shell.frontend.streams.stdout, { isTTY: true });
  const { stdout } = await run('cat f');
  expect([stdout.length, stdout === lines]).toEqual([lines.length, true]);
});
