import { appendFileSync, chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { must, tsh } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { hostAt, logIn, person, refusal } from './support/login.js';

const MODULE = '/usr/lib/softhsm/libsofthsm2.so';
const PIN = '246810';
const folder = scratchFolder();
writeFiles(folder, { 'softhsm.conf': `directories.tokendir = ${scratchFolder()}\n`, pin: `${PIN}\r\n` });
process.env.SOFTHSM2_CONF = join(folder, 'softhsm.conf');

// A token stays logged in for the life of the process, so each test of the PIN has its own.
const TOKENS = {
  t: [
    ['k', 'EC:prime256v1'],
    ['an rsa key', 'rsa:1024'],
    ['edwards', 'EC:edwards25519'],
  ],
  mistyped: [['m', 'EC:prime256v1']],
  unattended: [['u', 'EC:secp384r1', '--always-auth']],
};
const sshd = await startSshd({ settings: ['MaxAuthTries 10'] });
for (const [token, keys] of Object.entries(TOKENS)) {
  await must('softhsm2-util', ['--init-token', '--free', '--label', token, '--pin', PIN, '--so-pin', '12345678']);
  for (const [id, [label, type, ...flags]] of keys.entries()) {
    const tool = ['--module', MODULE, '--token-label', token, '--login', '--pin', PIN, '--label', label];
    const made = await must('pkcs11-tool', [...tool, '--keypairgen', '--key-type', type, '--id', `0${id}`, ...flags]);
    if (label !== 'edwards') continue;
    // This ssh-keygen does not list Ed25519 keys on a token.
    const point = /EC_POINT:\s+\w*(\w{64})$/m.exec(made)[1];
    const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), Buffer.from(point, 'hex')]);
    appendFileSync(`${sshd.identity}.pub`, `ssh-ed25519 ${blob.toString('base64')}\n`);
  }
}
appendFileSync(`${sshd.identity}.pub`, await must('ssh-keygen', ['-D', MODULE]));

const withUri = (uri, prompter = undefined) =>
  hostAt(sshd, [`PKCS11Provider=${MODULE}`], { identityFiles: [uri], prompter });

// A slow signature is taken for a person's doing, so a busy machine must not move this clock.
vi.useFakeTimers({ toFake: ['performance'] });

test('a URI finds its key in a registered module, and the PIN is asked for once', async () => {
  const prompter = person(PIN);
  const host = await hostAt(sshd, [], { identityFiles: ['pkcs11:token=t;object=k?module-name=softhsm2'], prompter });
  expect(await logIn(host)).toBe('builtin');
  await Promise.all([logIn(host, { extra: true }), logIn(host, { extra: true })]);
  expect(prompter.asked).toMatchObject([{ kind: 'pin', questions: [{ text: "Enter PIN for 't': ", echo: false }] }]);
});

test.each(['object=an%20rsa%20key;type=private', 'token=t;id=%02'])('the key at pkcs11:%s logs in', async (path) => {
  expect(await logIn(withUri(`pkcs11:${path}`, person(PIN)))).toBe('builtin');
});

test('a URI that matches several keys is refused', async () => {
  const error = await refusal(withUri('pkcs11:token=t', person(PIN)));
  expect(error).toMatchObject({ name: 'LoginError', message: 'use key "pkcs11:token=t": it matches 3 keys' });
  expect(error.hint).toContain('pkcs11:token=t;object=k');
});

test('a wrong PIN is named, and not asked for until the token locks', async () => {
  const prompter = person('000000', '111111');
  expect((await refusal(withUri('pkcs11:object=m', prompter))).hint).toContain('PIN incorrect');
  expect(prompter.asked).toHaveLength(1);
});

test('a PIN can come from a file, also for a key that wants it at each use', async () => {
  expect(await logIn(withUri(`pkcs11:object=u?pin-source=file:${folder}/pin`))).toBe('builtin');
});

test.each([
  [`pkcs11:object=absent?pin-value=${PIN}`, 'no token has such a key'],
  [`pkcs11:colour=red;pin-value=${PIN}`, 'there is no attribute "colour"'],
  [`pkcs11:object=k?module-path=/no/such.so&pin-value=${PIN}`, '/no/such.so: cannot open'],
])('%s is explained without its PIN', async (uri, cause) => {
  const host = await withUri(uri);
  const { message, hint } = await refusal(host);
  expect(host.said('warning')).toContain(cause);
  expect(`${message} ${hint} ${host.said('warning')} ${host.said('debug')}`).not.toContain(PIN);
});

test('the command takes a URI with -i, and the PIN from SSH_ASKPASS', async () => {
  const askpass = join(writeFiles(folder, { askpass: `#!/bin/sh\necho ${PIN}\n` }), 'askpass');
  chmodSync(askpass, 0o755);
  const flags = ['-F', 'none', '-p', `${sshd.port}`, `-oUserKnownHostsFile=${sshd.knownHosts}`];
  const key = ['-I', MODULE, '-i', 'pkcs11:token=t;object=k'];
  const env = { SSH_ASKPASS: askpass, SSH_ASKPASS_REQUIRE: 'force' };
  expect(await tsh(['ssh', ...flags, ...key, '127.0.0.1', 'echo in'], { env })).toMatchObject({
    status: 0,
    stdout: 'in\n',
    stderr: '',
  });
});

test('a PKCS11Provider alone offers all its keys', async () => {
  expect(await logIn(hostAt(sshd, [`PKCS11Provider=${MODULE}`], { prompter: person(PIN) }))).toBe('builtin');
});
