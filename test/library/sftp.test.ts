import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { beforeAll, expect, test } from 'vitest';
import { ConnectionLostError, RequestRefusedError, SftpError, UsageError } from '../../src/index.js';
import { writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { failure, logIn } from './support.js';

const big = randomBytes(12_000_000);
let sshd;
let connection;
let sftp;
const at = (name) => join(sshd.home, name);

beforeAll(async () => {
  sshd = await startSshd();
  writeFiles(sshd.home, { big, empty: '' });
  connection = await logIn(sshd);
  sftp = await connection.sftp();
});

/** How many descriptors the server's processes have on a file. */
function handlesOn(name) {
  const orNothing = (look) => {
    try {
      return look();
    } catch {
      return [];
    }
  };
  const folders = readdirSync('/proc')
    .filter(Number)
    .map((pid) => `/proc/${pid}/fd`);
  const links = folders.flatMap((folder) => orNothing(() => readdirSync(folder).map((fd) => join(folder, fd))));
  return links.filter((link) => orNothing(() => readlinkSync(link)) === at(name)).length;
}

test('a refusal carries the status of the protocol and an errno', async () => {
  const error = await failure(sftp.stat('missing'));
  expect(error).toBeInstanceOf(SftpError);
  expect(error).toMatchObject({ status: 2, code: 'ENOENT', path: 'near:missing' });
  await expect(sftp.writeFile('big', 'x', { flags: 'wx' })).rejects.toThrow(SftpError);
  await expect(buffer(sftp.createReadStream('missing'))).rejects.toThrow(SftpError);
  await expect(pipeline(Readable.from([]), sftp.createWriteStream('missing/a'))).rejects.toThrow(SftpError);
  await expect(pipeline(Readable.from(['a']), sftp.createWriteStream('/dev/full'))).rejects.toThrow(SftpError);
});

test('names, links and attributes are changed on the server, and listed', async () => {
  await sftp.mkdir('folder', { mode: 0o700 });
  await sftp.writeFile('folder/a', 'abc');
  await sftp.rename('folder/a', 'folder/b');
  await sftp.symlink('b', 'folder/link');
  await sftp.setAttributes('folder/b', { mode: 0o640, size: 2, atime: 5, mtime: 6 });
  expect(statSync(at('folder/b'))).toMatchObject({ mode: 0o100640, size: 2, mtimeMs: 6000 });
  const kinds = {};
  for await (const { name, kind } of sftp.list('folder')) kinds[name] = kind;
  expect(kinds).toEqual({ b: 'file', link: 'link' });
  expect([(await sftp.stat('folder/link')).kind, (await sftp.lstat('folder/link')).kind]).toEqual(['file', 'link']);
  expect([await sftp.readlink('folder/link'), await sftp.realpath('folder/link')]).toEqual(['b', at('folder/b')]);
  expect((await sftp.space('.')).totalBytes).toBeGreaterThan(big.length);
  await Promise.all([sftp.remove('folder/b'), sftp.remove('folder/link')]);
  await sftp.rmdir('folder');
  expect(readdirSync(sshd.home)).not.toContain('folder');
});

test('a file is read and written anywhere, past 4 GiB too', async () => {
  const far = 5 * 2 ** 30;
  const read = await sftp.withFile(
    'sparse',
    async (file) => {
      await Promise.all([file.write(far, 'far'), file.write(1, Uint8Array.of(0, 65, 0).subarray(1, 2))]);
      await file.sync();
      return [String(await file.read(far, 10)), String(await file.read(0, 2)), (await file.stat()).size];
    },
    { flags: 'w+' },
  );
  expect(read).toEqual(['far', '\0A', far + 3]);
});

test('what cannot be sent as asked is refused before anything changes', async () => {
  const file = await sftp.open('empty', { flags: 'r+' });
  const calls = [file.read(-1, 1), file.read(0, 2 ** 31), file.write(0.5, 'a'), file.setAttributes({ mtime: 1 })];
  for (const error of await Promise.all([...calls, sftp.open('big', { flags: 'a' })].map(failure)))
    expect(error).toBeInstanceOf(UsageError);
  await file.close();
  expect(statSync(at('empty')).size).toBe(0);
});

test('whole files and ranges arrive intact, even from a file that says it is empty', async () => {
  expect((await sftp.readFile('big')).equals(big)).toBe(true);
  const range = await buffer(sftp.createReadStream('big', { offset: 7, length: 1_000_001 }));
  expect(range.equals(big.subarray(7, 1_000_008))).toBe(true);
  expect(await buffer(sftp.createReadStream('big', { length: 0 }))).toHaveLength(0);
  expect(await sftp.readFile('empty')).toHaveLength(0);
  expect(await sftp.readFile('/proc/version')).toEqual(readFileSync('/proc/version'));
  await expect(sftp.readFile('/dev/zero', { maxBytes: 100_000 })).rejects.toThrow('more than 100000 bytes');
});

test('a write stream stores what it was given, though the writer uses its buffer again', async () => {
  const stream = sftp.createWriteStream('written');
  const reused = Buffer.alloc(10_000);
  for (let offset = 0; offset < big.length; offset += reused.length) {
    big.copy(reused, 0, offset);
    await new Promise((resolve) => stream.write(reused, resolve));
  }
  await once(stream.end(), 'finish');
  await pipeline(Readable.from(['more']), sftp.createWriteStream('written', { flags: 'r+', offset: big.length }));
  expect(readFileSync(at('written')).equals(Buffer.concat([big, Buffer.from('more')]))).toBe(true);
});

test('streams keep many requests in flight, and no more than a bounded amount', async () => {
  const link = await sshd.addLink('stalling');
  const remote = await (await logIn(sshd, 'stalling')).sftp();
  const reader = remote.createReadStream('big');
  await once(reader, 'readable');
  await expect.poll(() => link.bytesDown).toBeGreaterThan(1_000_000);
  expect(link.bytesDown).toBeLessThan(big.length);
  link.silence();
  const writer = remote.createWriteStream('stalled');
  let taken = 0;
  while (taken < 100_000_000 && writer.write(big.subarray(0, 10_000))) taken += 10_000;
  expect(taken).toBeGreaterThan(1_000_000);
  expect(taken).toBeLessThan(big.length);
  for (const stream of [reader, writer]) stream.destroy();
});

test('a file is closed when its user throws, stops reading or aborts', async () => {
  writeFiles(sshd.home, { held: big });
  const throwing = () => Promise.reject(new Error(`open ${handlesOn('held') > 0}`));
  await expect(sftp.withFile('held', throwing)).rejects.toThrow('open true');
  for await (const _ of sftp.createReadStream('held')) break;
  const stop = new AbortController();
  const { signal } = stop;
  const streams = [sftp.createReadStream('held', { signal }), sftp.createWriteStream('held', { flags: 'r+', signal })];
  const stuck = failure(sftp.withFile('held', () => new Promise(() => {}), { signal }));
  await once(streams[0], 'readable');
  const errors = streams.map((stream) => once(stream, 'error'));
  stop.abort(new Error('enough'));
  expect((await stuck).message).toBe('enough');
  for (const [error] of await Promise.all(errors)) expect(error.cause ?? error).toBe(signal.reason);
  await expect.poll(() => handlesOn('held')).toBe(0);
});

test('a lost connection is an error in both streams, never their end', async () => {
  const link = await sshd.addLink('fragile');
  const remote = await (await logIn(sshd, 'fragile')).sftp();
  const [reader, writer] = [remote.createReadStream('big'), remote.createWriteStream('cut')];
  await once(reader, 'readable');
  link.cut();
  const errors = await Promise.all(
    [buffer(reader), pipeline(Readable.from([big]), writer), remote.stat('.')].map(failure),
  );
  for (const error of errors) expect(error).toBeInstanceOf(ConnectionLostError);
});

test('closing SFTP frees its sessions and leaves the connection up', async () => {
  const own = await logIn(sshd);
  for (let i = 0; i < 11; i++) {
    const session = await own.sftp();
    session.close();
    await expect(session.stat('.')).rejects.toThrow(ConnectionLostError);
  }
  expect((await own.run('true')).code).toBe(0);
});

test('a server whose SFTP is missing refuses it, and the connection goes on', async () => {
  const bare = await logIn(await startSshd({ settings: ['Subsystem other /bin/true'] }));
  await expect(bare.sftp()).rejects.toThrow(RequestRefusedError);
  expect((await bare.run('true')).code).toBe(0);
});

test("where the server says only 'failure', the code names the usual causes", async () => {
  writeFiles(sshd.home, { 'full/file': 'x' });
  const errors = await Promise.all(
    [
      sftp.mkdir('full'),
      sftp.open('full/file', { flags: 'wx' }),
      sftp.symlink('x', 'full/file'),
      sftp.rmdir('full'),
      sftp.remove('full'),
      sftp.readFile('full'),
      sftp.writeFile('full', 'x'),
    ].map(failure),
  );
  expect(errors.map(({ code }) => code).join(' ')).toBe('EEXIST EEXIST EEXIST ENOTEMPTY EISDIR EISDIR EISDIR');
  for (const error of errors) expect(error).toMatchObject({ name: 'SftpError', status: 4 });
});

test('appending creates a file, keeps a large stream in order, and loses nothing of writers at once', async () => {
  await sftp.writeFile('log', 'a', { flags: 'a' });
  await pipeline(Readable.from([big]), sftp.createWriteStream('log', { flags: 'a' }));
  await Promise.all([...'bbb'].map((text) => sftp.writeFile('log', text, { flags: 'a' })));
  expect(readFileSync(at('log')).equals(Buffer.concat([Buffer.from('a'), big, Buffer.from('bbb')]))).toBe(true);
});

// A method may be added. Taking one away breaks users' programs.
test('a connection, its SFTP and a file have exactly these members', async () => {
  const members = (object) => Object.keys(object).sort().join(' ');
  expect(members(connection)).toBe(
    'close closed dial exec forwardLocal forwardRemote listen run scpPull scpPush sftp shell subsystem',
  );
  expect(members(sftp)).toBe(
    'close createReadStream createWriteStream list lstat mkdir open readFile readlink realpath remove rename rmdir ' +
      'setAttributes space stat symlink withFile writeFile',
  );
  expect(await sftp.withFile('empty', members)).toBe('close read setAttributes stat sync write');
});
