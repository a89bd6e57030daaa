import { existsSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { freePort, start, startTsh, tsh, until } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { SFTP_SERVER, startSshd } from '../support/sshd.js';

let sshd;
beforeAll(async () => {
  sshd = await startSshd();
  writeFiles(sshd.home, { 'd/a b.txt': 'spaced', 'd/sub/f': 'deep', large: 1_000_000 });
  utimesSync(join(sshd.home, 'd/sub/f'), 1e9, 1e9);
});

const sftp = (args, options = {}) => tsh(['sftp', '-F', sshd.config, ...args], options);

test.concurrent('a UTF-16 batch file runs in the folder that the destination names, with the flags as defaults', async () => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'batch'), '\ufeffpwd\r\n\r\nget sub', 'utf16le');
  expect(
    await sftp(['-rpfNC4', '-B', '1048576', '-R2', '-s', SFTP_SERVER, '-b', 'batch', `near:${sshd.home}/d`], { cwd }),
  ).toMatchObject({
    status: 0,
    stderr: 'Connected to near.\n',
    stdout: [
      `Changing to: ${sshd.home}/d`,
      'sftp> pwd',
      `Remote working directory: ${sshd.home}/d`,
      'sftp> ',
      'sftp> get sub',
      `Fetching ${sshd.home}/d/sub/ to sub`,
      `Retrieving ${sshd.home}/d/sub\n`,
    ].join('\n'),
  });
  expect(statSync(join(cwd, 'sub/f')).mtimeMs).toBe(1e12);
});

test.concurrent('host:file is fetched, and a missing one gives status 1', async () => {
  const cwd = scratchFolder();
  expect(await sftp(['-q', 'near:~/d/a b.*', 'got'], { cwd })).toMatchObject({ status: 0, stdout: '', stderr: '' });
  expect(readFileSync(join(cwd, 'got'), 'utf8')).toBe('spaced');
  expect(await sftp(['near:none'], { cwd })).toMatchObject({ status: 1, stderr: expect.stringContaining('no such') });
});

test.concurrent.for([
  ['a missing batch file', ['-b', '/no/such/batch', 'near'], 255, 'read batch file "/no/such/batch": no such file'],
  ['a missing subsystem', ['-s', 'other', 'near'], 255, 'does not offer "other"'],
  ['a file as a folder', ['near:large/'], 1, 'change to'],
  ['no destination', [], 1, 'a destination is needed'],
])('%s is named, with the status that sftp gives', async ([, args, status, message]) => {
  expect(await sftp(args)).toMatchObject({ status, stderr: expect.stringContaining(message) });
});

test.concurrent("a URI's port wins over -P", async () => {
  const args = ['-P', `${await freePort()}`, '-b', '-', `sftp://near:${sshd.port}/d`];
  expect(await sftp(args, { input: '@pwd' })).toMatchObject({ stdout: `Remote working directory: ${sshd.home}/d\n` });
});

test.concurrent('commands from a pipe run as they come, outlive a drop, and end with 255 if the host stays away', async () => {
  const relay = await sshd.addLink('dropping');
  const shell = startTsh(['sftp', '-F', sshd.config, '--retries', '1', 'dropping']);
  const answer = (lines, wanted) =>
    shell.child.stdin.write(lines) && until(() => shell.stdout().includes(wanted), shell.stderr);
  await answer('cd d\npwd\n', 'Remote working');
  relay.cut();
  await answer('ls -1\n', 'a b.txt\nsub\n');
  relay.refusing = true;
  relay.cut();
  shell.child.stdin.end('-ls\nversion\n');
  const { status, stdout } = await shell.done;
  expect([status, stdout.includes('version')]).toEqual([255, false]);
});

test.concurrent('an interrupt ends a batch with status 130, and leaves no file under its name', async () => {
  const cwd = scratchFolder();
  const input = '-get large\nlmkdir after\n';
  const shell = startTsh(['sftp', '-F', sshd.config, '-l', '8', '-Nb', '-', 'near'], { cwd, input });
  await until(() => shell.stdout().includes('Fetching'), shell.stderr);
  shell.kill('SIGINT');
  expect((await shell.done).status).toBe(130);
  expect(['large', 'after'].filter((name) => existsSync(join(cwd, name)))).toEqual([]);
});

test.concurrent('-A lends the agent, -J jumps, -X sets the size of a read, and -a carries a file on', async () => {
  const cwd = writeFiles(scratchFolder(), { large: readFileSync(join(sshd.home, 'large')).subarray(0, 990_000) });
  const env = { SSH_AUTH_SOCK: join(cwd, 'agent') };
  start('ssh-agent', ['-Da', env.SSH_AUTH_SOCK]);
  await until(() => existsSync(env.SSH_AUTH_SOCK));
  const jump = await sshd.addLink('jump');
  const server = `ssh-add -l >${cwd}/keys; exec ${SFTP_SERVER} -d ${sshd.home} -e -l DEBUG 2>>${cwd}/log`;
  const args = ['-aAqN', '-Jjump', '-Xbuffer=15.5K', '-s', server, 'near'];
  expect(await sftp(args, { cwd, env, input: '@get large' })).toMatchObject({
    stdout: `Resuming ${sshd.home}/large to large\n`,
  });
  const read = (name) => readFileSync(join(cwd, name), 'latin1');
  expect(read('large')).toBe(readFileSync(join(sshd.home, 'large'), 'latin1'));
  expect([read('keys'), jump.connections]).toEqual(['The agent has no identities.\n', 1]);
  expect(Math.max(...Array.from(read('log').matchAll(/ read .* len (\d+)/g), ([, size]) => Number(size)))).toBe(15_872);
});
