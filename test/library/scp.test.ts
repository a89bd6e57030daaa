import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { ConnectionLostError, RequestRefusedError, UsageError } from '../../src/index.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { failure, logIn } from './support.js';

const big = randomBytes(6_000_000);
let sshd;
let connection;
beforeAll(async () => {
  sshd = await startSshd();
  connection = await logIn(sshd);
});

async function each(entries, visit = () => {}) {
  for await (const entry of entries) await visit(entry);
}

test('a pushed tree arrives with its content, modes and times, under a name that is no shell syntax', async () => {
  const folder = join(writeFiles(scratchFolder(), { 'a $(b) c/keep': '' }), 'a $(b) c');
  const entry = { name: 'big', size: big.length, mode: 0o604, times: { atime: 5, mtime: 6 } };
  const send = async (push) => {
    await push.folder({ name: 'inner' }, () => push.file(entry, Readable.from([big.subarray(0, 9), big.subarray(9)])));
    await push.file({ name: 'after' }, 'é');
  };
  await connection.scpPush(folder, send, { preserve: true });
  expect(statSync(join(folder, 'inner/big'))).toMatchObject({ mode: 0o100604, mtimeMs: 6000 });
  expect(readFileSync(join(folder, 'inner/big')).equals(big)).toBe(true);
  expect(readFileSync(join(folder, 'after'), 'utf8')).toBe('é');
});

test('a push goes on after an entry that is denied, badly named, of the wrong size or out of turn', async () => {
  const folder = writeFiles(scratchFolder(), { 'taken/keep': '' });
  await connection.scpPush(folder, async (push) => {
    await expect(push.file({ name: 'taken' }, 'a')).rejects.toThrow(RequestRefusedError);
    for (const name of ['..', 'a/b', 'a\nb']) await expect(push.file({ name }, 'a')).rejects.toThrow(UsageError);
    for (const size of [1, 3])
      await expect(push.file({ name: 'wrong', size }, 'ab')).rejects.toThrow('not of the size');
    await expect(push.file({ name: 'unsized' }, Readable.from(['a']))).rejects.toThrow('needs its size');
    const first = push.file({ name: 'good' }, 'good');
    await expect(push.file({ name: 'eager' }, 'a')).rejects.toThrow('one entry at a time');
    await first;
  });
  expect(readdirSync(folder).sort()).toEqual(['good', 'taken', 'wrong']);
  expect(readFileSync(join(folder, 'good'), 'utf8')).toBe('good');
});

test('a pull gives what is accepted, and skips what is denied, ignored or half read', async () => {
  const files = {
    'yes/big': big,
    'yes/empty': '',
    'no/hidden': 'x',
    denied: 'x',
    ignored: 'x',
    half: big,
    'z/last': 'z',
  };
  const folder = writeFiles(scratchFolder(), files);
  const got = {};
  await each(connection.scpPull(`${folder}/*`, { recursive: true, preserve: true }), async (entry) => {
    got[entry.path] = entry.kind;
    expect(entry.times.mtime).toBe(Math.floor(statSync(join(folder, entry.path)).mtimeMs / 1000));
    if (entry.name === 'ignored') return;
    if (['no', 'denied'].includes(entry.name)) return entry.deny();
    const content = await entry.accept();
    await expect(entry.deny()).rejects.toThrow('already accepted');
    if (entry.name === 'half') await once(content, 'readable');
    else if (content) got[entry.path] = (await buffer(content)).equals(Buffer.from(files[entry.path]));
  });
  expect(got).toEqual({
    ...{ denied: 'file', half: 'file', ignored: 'file', no: 'folder', yes: 'folder', z: 'folder' },
    ...{ 'yes/big': true, 'yes/empty': true, 'z/last': true },
  });
});

test('what the server could not send is an error after the rest has come', async () => {
  const folder = writeFiles(scratchFolder(), { 'a/inside': '', b: 'bee' });
  const got = [];
  const pulling = each(connection.scpPull(`${folder}/*`), async (entry) => got.push(await text(await entry.accept())));
  const error = await failure(pulling);
  expect(error).toBeInstanceOf(RequestRefusedError);
  expect(error.message).toContain('not a regular file');
  expect(got).toEqual(['bee']);
});

test.each([
  ["printf 'C0644 1 other\\\\n'; cat >/dev/null", 'which was not asked for'],
  ['echo no scp here >&2; exit 127', 'run scp on "near": no scp here'],
])('a server that runs %s in place of scp gives an error that is no lost connection', async (command, message) => {
  const odd = await logIn(await startSshd({ settings: [`ForceCommand ${command.replace('\\\\', '\\')}`] }));
  const error = await failure(each(odd.scpPull('wanted')));
  expect(error.message).toContain(message);
  expect(error).not.toBeInstanceOf(ConnectionLostError);
});

test('a signal stops a push whose content never comes, and a cut link fails a pull', async () => {
  const folder = writeFiles(scratchFolder(), { big });
  const stop = new AbortController();
  const content = new PassThrough().once('newListener', () => stop.abort(new Error('enough')));
  const send = (push) => push.file({ name: 'never', size: 1 }, content);
  await expect(connection.scpPush(folder, send, { signal: stop.signal })).rejects.toThrow('enough');

  const link = await sshd.addLink('fragile');
  const pulling = each((await logIn(sshd, 'fragile')).scpPull(`${folder}/big`), async (entry) => {
    const stream = await entry.accept();
    link.cut();
    await buffer(stream);
  });
  await expect(pulling).rejects.toThrow(ConnectionLostError);
});

test('with onError a pull hears of each file that could not be sent, and ends well', async () => {
  const folder = writeFiles(scratchFolder(), { 'a/x': '', b: 'b', 'c/x': '' });
  const [heard, names] = [[], []];
  const entries = connection.scpPull(`${folder}/*`, { onError: (error) => heard.push(error) });
  await each(entries, async (entry) => names.push(await text(await entry.accept())));
  expect(names).toEqual(['b']);
  expect(heard).toEqual([expect.any(RequestRefusedError), expect.any(RequestRefusedError)]);
});

test('a push to a folder that is not there is refused, and makes no file of that name', async () => {
  const folder = scratchFolder();
  const pushing = connection.scpPush(join(folder, 'missing'), (push) => push.file({ name: 'a' }, 'a'));
  await expect(pushing).rejects.toThrow(RequestRefusedError);
  expect(readdirSync(folder)).toEqual([]);
});
