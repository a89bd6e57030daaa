import { once } from 'node:events';
import { createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import * as tsh from '../../src/index.js';
import { must } from '../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { failure, logIn } from './support.js';

const sshd = await startSshd();
writeFiles(sshd.home, { 'folder/file': 'text' });
const connection = await logIn(sshd);
const sftp = await connection.sftp();
const login = { configFile: sshd.config };
const unknownHost = { ...login, sshOptions: ['UserKnownHostsFile=/dev/null'] };
const remote = { host: 'near', path: 'folder' };
const here = tsh.makeNode(':');

test.each([
  ['"port" is not known in options', () => tsh.connect('near', { ...login, port: 22 })],
  ['destination takes an object, not undefined', () => tsh.connect(undefined, login)],
  ['transport takes one of builtin, openssh, not "x"', () => tsh.connect('near', { ...login, transport: 'x' })],
  ['one string for each question', () => tsh.connect('near', { ...unknownHost, prompter: { ask: () => 'y' } })],
  ['command takes a string, not a list', () => connection.run(['echo', 'a'])],
  ['not a string with a NUL', () => connection.run('echo \0')],
  ['env.A takes a string, not 1', () => connection.run('true', { env: { A: 1 } })],
  ['pty.rows takes a whole number', () => connection.shell({ pty: { rows: -1 } })],
  ['"EKO" is not known in pty.modes', () => connection.shell({ pty: { modes: { EKO: 0 } } })],
  ['address takes an object, not 0', () => connection.listen(0, () => {})],
  ['not a string with a NUL', () => sftp.stat('a\0b')],
  ['"start" is not known', () => sftp.createReadStream('folder/file', { start: 2 })],
  ['options takes an object, not a string', () => sftp.readFile('folder/file', 'utf8')],
  ['"recursive" is not known', () => sftp.mkdir('a/b', { recursive: true })],
  ['mode takes a whole number', () => sftp.setAttributes('folder/file', { mode: '644' })],
  ['atime takes seconds since 1970', () => sftp.setAttributes('folder/file', { atime: Date.now(), mtime: 0 })],
  ['its flags do not allow that', () => sftp.withFile('folder/file', (file) => file.write(0, 'x'))],
  ['it is closed', async () => (await sftp.withFile('folder/file', (file) => file)).read(0, 1)],
  ['protocol takes one of sftp, scp', () => tsh.copy(remote, scratchFolder(), { login, protocol: 'ftp' })],
  ['"configFile" is not known', () => tsh.copy(remote, scratchFolder(), login)],
  ['"readOnly" is not known', () => tsh.serveNbd('null', { readOnly: true })],
  ['nodes takes a list', () => tsh.distMap(here, 'x => x', [1])],
  ['has no source to send', () => tsh.distMap([here], Math.sqrt, [4])],
  ['args takes a list', () => tsh.withSsh(here, (x) => x, 'ab')],
])('a wrong argument is a UsageError that says: %s', async (message, call) => {
  const error = await failure((async () => call())());
  expect(error).toBeInstanceOf(tsh.UsageError);
  expect(error.message).toContain(message);
});

test('the connection and its SFTP outlive those mistakes', async () => {
  expect((await connection.run('true', { env: { UNSET: undefined } })).code).toBe(0);
  expect(String(await sftp.readFile('folder/file'))).toBe('text');
});

test('errors name the options that a program has, and no flag', async () => {
  const taken = createServer();
  await once(taken.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => taken.close());
  const env = { PATH: scratchFolder() };
  await must('ln', ['-s', '/bin/sh', '/bin/cat', env.PATH]);
  const calls = {
    hostKeyPolicy: tsh.connect('near', unknownHost),
    'Set recursive': tsh.copy(remote, scratchFolder(), { login }),
    'sync is not supported with a stream': tsh.copy(remote, new PassThrough(), { login, sync: true }),
    'with via': tsh.distribute([tsh.makeSlurmNode({ login: { env } })], ['1']),
    'in use': tsh.serveNbd('null', { listen: { host: '127.0.0.1', port: taken.address().port } }),
    'ca-cert.pem': tsh.serveNbd('null', { tls: { certificates: scratchFolder() } }),
  };
  const errors = await Promise.all(Object.values(calls).map(failure));
  const texts = errors.map(({ message, hint }) => `${message} ${hint}`);
  expect(texts).toEqual(Object.keys(calls).map((words) => expect.stringContaining(words)));
  expect(texts.filter((text) => /(^| )--?[a-z]/.test(text))).toEqual([]);
});

test('what a listener throws is an uncaught exception, and the connection goes on', async () => {
  const program = `
    const { connect } = await import('./dist/index.js');
    const connection = await connect('near', ${JSON.stringify(login)});
    const thrown = new Promise((resolve) => process.once('uncaughtException', resolve));
    const { endpoint } = await connection.listen({ port: 0 }, (client) => {
      client.destroy();
      throw new Error('mine');
    });
    (await connection.dial(endpoint)).destroy();
    console.log((await thrown).message, (await connection.run('true')).code);
    connection.close();`;
  expect(await must('node', ['--input-type=module', '-e', program])).toBe('mine 0\n');
});
