import { sign } from 'node:crypto';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream';
import { expect, test } from 'vitest';
import { encodeFields } from '../../../../src/core/ssh/channels/messages.js';
import { parseKeyFile } from '../../../../src/core/ssh/keys/key-file.js';
import { parsePublicKeyLine } from '../../../../src/core/ssh/keys/public-key.js';
import { encodeSignature } from '../../../../src/core/ssh/keys/signature.js';
import { learnHostKeys } from '../../../../src/core/ssh/login/other-host-keys.js';
import { must } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { dial, startTarget } from '../../forward/support.js';
import { hostAt, logIn, makeKey, person, publicLine, refusal } from './support/login.js';
import { password, startScripted } from './support/scripted-server.js';

const [rsa, stranger, authority, certified] = await Promise.all([
  makeKey('rsa'),
  makeKey(),
  makeKey(),
  makeKey('ecdsa'),
]);
await must('ssh-keygen', ['-q', '-s', authority, '-h', '-I', 'host', '-n', '127.0.0.1', `${certified}.pub`]);
const sshd = await startSshd({
  settings: [`HostKey ${rsa}`, `HostKey ${certified}`, `HostCertificate ${certified}-cert.pub`],
});
const name = `[127.0.0.1]:${sshd.port}`;
const right = `${name} ${publicLine(sshd.hostKey)}\n`;
const wrong = `${name} ${publicLine(stranger)}\n`;
const [, print] = (await must('ssh-keygen', ['-lf', sshd.hostKey])).split(' ');

const fileWith = (content) => join(writeFiles(scratchFolder(), { known_hosts: content }), 'known_hosts');
const hostKnowing = (file, options = [], more = {}) =>
  hostAt(sshd, [...options, `UserKnownHostsFile=${file}`, `IdentityFile=${sshd.identity}`], more);
const sshAccepts = (file) =>
  must('ssh', [
    '-F',
    sshd.config,
    '-oBatchMode=yes',
    '-oHostKeyAlgorithms=ssh-ed25519',
    `-oUserKnownHostsFile=${file}`,
    'near',
    'true',
  ]);

test.each(['no', 'yes'])(
  'a new host shows its fingerprint, and ssh accepts the saved line (hashed: %s)',
  async (hash) => {
    const file = join(scratchFolder(), '.ssh', 'known_hosts');
    const prompter = person('y', 'YES');
    await logIn(hostKnowing(file, [`HashKnownHosts=${hash}`], { prompter }));
    expect(prompter.asked).toMatchObject([{ kind: 'unknown-host', instruction: expect.stringContaining(print) }, {}]);
    expect(readFileSync(file, 'utf8').startsWith('|1|')).toBe(hash === 'yes');
    expect(statSync(dirname(file)).mode & 0o777).toBe(0o700);
    await sshAccepts(file);
    await logIn(hostKnowing(file));
  },
);

test('the fingerprint is an answer too, and further connections do not ask again', async () => {
  const host = await hostKnowing('/dev/null', [], { prompter: person(print) });
  await logIn(host);
  expect(await logIn(host, { extra: true })).toBe('builtin');
});

test.each([
  ['the answer is no', [], { prompter: person('no') }, 'was not accepted'],
  ['there is nobody to ask', [], {}, 'nobody to ask'],
  ['BatchMode is on', ['BatchMode=yes'], { prompter: person('yes') }, 'nobody to ask'],
  ['no file may take it', ['UserKnownHostsFile=none', 'StrictHostKeyChecking=no'], {}, 'UserKnownHostsFile is none'],
  ['checking is strict', ['StrictHostKeyChecking=yes'], { prompter: person('yes') }, 'StrictHostKeyChecking is on'],
])('a new host is refused when %s', async (_, options, more, cause) => {
  const file = fileWith('');
  const error = await refusal(hostKnowing(file, options, more));
  expect(error).toMatchObject({ name: 'LoginError', message: expect.stringContaining(cause) });
  expect(error.message).toContain(print);
  expect(readFileSync(file, 'utf8')).toBe('');
});

test.each(['accept-new', 'no', 'off'])('StrictHostKeyChecking %s adds a new host unasked', async (value) => {
  const file = fileWith('');
  await logIn(hostKnowing(file, [`StrictHostKeyChecking=${value}`]));
  expect(readFileSync(file, 'utf8')).toBe(right);
});

test.each(['yes', 'ask', 'accept-new'])('under %s a changed key is refused, with a cure that works', async (value) => {
  const file = fileWith(`# mine\n\n${wrong}`);
  const error = await refusal(hostKnowing(file, [`StrictHostKeyChecking=${value}`], { prompter: person('yes') }));
  expect(error.message).toContain(`has changed to ED25519 ${print}, and no longer matches ${file}:3`);
  await must('sh', ['-c', error.hint.split('\n').at(-1)]);
  expect(readFileSync(file, 'utf8')).not.toContain(name);
});

test('under "no" a changed key gets a warning and a login by key, but no password and no tunnel', async () => {
  const file = fileWith(wrong);
  const host = await hostKnowing(file, ['StrictHostKeyChecking=no']);
  const connection = await host.connect();
  await expect(connection.dial({ host: '127.0.0.1', port: sshd.port })).rejects.toThrow('its host key has changed');
  connection.close();
  expect(host.said('warning')).toContain(`${file}:1`);
  expect(readFileSync(file, 'utf8')).toBe(wrong);

  const server = await startScripted(password(() => 'secret'));
  writeFileSync(server.knownHosts, `[127.0.0.1]:${server.port} ${publicLine(stranger)}\n`);
  await refusal(hostAt(server, ['StrictHostKeyChecking=no'], { prompter: person('secret') }));
  expect(server.requests).toEqual(['none']);
});

test('a key that no file kept may not change between logins, so a remembered password stays put', async () => {
  const [first, second] = await Promise.all([1, 2].map(() => startScripted(password(() => 'secret'))));
  let { port } = first;
  const door = await startTarget((socket) => pipeline(socket, dial(port), socket, () => {}));
  const host = await hostAt({ ...door, knownHosts: '/dev/null' }, ['StrictHostKeyChecking=no'], {
    prompter: person('secret'),
  });
  await logIn(host);
  port = second.port;
  expect((await refusal(host)).message).toContain('it is not the key that the first connection saw');
  expect(second.requests).toEqual([]);
});

test('a server with the wrong key is not even told the user name', async () => {
  const server = await startScripted((context) => context.accept());
  writeFileSync(server.knownHosts, `[127.0.0.1]:${server.port} ${publicLine(rsa)}\n`);
  expect((await refusal(hostAt(server))).message).toContain('has changed');
  expect(server.requests).toEqual([]);
});

test('a revoked key is refused, however well known and however lax the checking', async () => {
  const revoked = fileWith(`@revoked * ${publicLine(sshd.hostKey)}\n`);
  const options = ['StrictHostKeyChecking=no', `GlobalKnownHostsFile=${revoked}`];
  expect((await refusal(hostKnowing(fileWith(right), options))).message).toContain(`is revoked (${revoked}:1)`);
});

const CLUTTER = [
  'not a line',
  right.slice(0, -12),
  `@unknown ${wrong.trim()}`,
  `@cert-authority *.example ${publicLine(authority)}`,
  `@revoked * ${publicLine(stranger)}`,
  `|1|broken ${publicLine(stranger)}`,
  `*,!${name} ${publicLine(stranger)}`.replace('*', '[*'),
  `127.0.0.1 ${publicLine(stranger)}`,
].join('\n');

test('damaged lines and lines about others leave the rest to count', async () => {
  const host = await hostKnowing(fileWith(`${CLUTTER}\r\n\tother,${right.trim()} a comment`));
  expect(await logIn(host)).toBe('builtin');
  expect(host.said('warning')).toBe('');
});

test('adding a host to a file with no last newline damages nothing', async () => {
  const file = fileWith(CLUTTER);
  await logIn(hostKnowing(file, ['StrictHostKeyChecking=accept-new']));
  expect(readFileSync(file, 'utf8')).toBe(`${CLUTTER}\n${right}`);
  await sshAccepts(file);
});

test('a file in UTF-16 is read, and stays UTF-16 when a host is added', async () => {
  const file = fileWith(Buffer.from('\ufeff# mine\r\n', 'utf16le'));
  await logIn(hostKnowing(file, ['StrictHostKeyChecking=accept-new']));
  expect(readFileSync(file, 'utf16le')).toBe(`\ufeff# mine\r\n${right}`);
  await logIn(hostKnowing(file));
});

test('knowing only the RSA key of a server that has others connects with no warning', async () => {
  const host = await hostKnowing(fileWith(`${name} ${publicLine(rsa)}\n`));
  await logIn(host);
  expect(host.said('debug')).toContain('host key RSA');
  expect(host.said('warning') + host.said('notice')).toBe('');
  const strict = hostKnowing(fileWith(`${name} ${publicLine(rsa)}\n`), ['RequiredRSASize=2048']);
  expect((await refusal(strict)).message).toContain('it has 1024 bits');
});

test.each([
  ['the global file', '', [`GlobalKnownHostsFile=${fileWith(right)}`]],
  ['its HostKeyAlias, which has no port', `alias ${publicLine(sshd.hostKey)}`, ['HostKeyAlias=Alias']],
  ['a line for the usual port', `127.0.0.1 ${publicLine(sshd.hostKey)}`, []],
  ['NoHostAuthenticationForLocalhost', wrong, ['NoHostAuthenticationForLocalhost=yes']],
])('a host is known through %s', async (_, content, options) => {
  expect(await logIn(hostKnowing(fileWith(content), options))).toBe('builtin');
});

test("a host under @cert-authority is checked by the system's ssh, and -v says why", async () => {
  const host = await hostKnowing(fileWith(`@cert-authority ${name} ${publicLine(authority)}\n`));
  expect(await logIn(host)).toBe('openssh');
  expect(host.said('debug')).toContain("using the system's ssh: the built-in transport lacks host certificates");
});

test('another authority vouches for nothing, and an authority is not a host key', async () => {
  const options = ['StrictHostKeyChecking=yes'];
  const other = fileWith(`@cert-authority ${name} ${publicLine(stranger)}\n`);
  expect((await refusal(hostKnowing(other, options))).name).toBe('LoginError');
  const itself = fileWith(`@cert-authority ${right}`);
  expect((await refusal(hostKnowing(itself, options, { transport: 'builtin' }))).message).toContain('is not known');
});

const keysIn = (file) =>
  readFileSync(file, 'utf8')
    .match(/(?<=^\S+ ).*/gm)
    .sort();

test('UpdateHostKeys learns the keys that the server proves, once, and ssh accepts them', async () => {
  const file = fileWith(`${name} ${publicLine(rsa)}\n`);
  await logIn(hostKnowing(file));
  expect(keysIn(file)).toEqual([publicLine(rsa)]);
  for (const each of [file, file, fileWith(right)]) {
    await logIn(hostKnowing(each, ['UpdateHostKeys=yes']));
    expect(keysIn(each)).toEqual([rsa, certified, sshd.hostKey].map(publicLine).sort());
  }
  await sshAccepts(file);
});

test('UpdateHostKeys learns nothing from a changed host, and no key that is revoked or not allowed', async () => {
  const changed = fileWith(wrong);
  await logIn(hostKnowing(changed, ['UpdateHostKeys=yes', 'StrictHostKeyChecking=no']));
  expect(readFileSync(changed, 'utf8')).toBe(wrong);
  const content = `${right}@revoked * ${publicLine(certified)}\n`;
  const guarded = fileWith(content);
  await logIn(hostKnowing(guarded, ['UpdateHostKeys=yes', 'RequiredRSASize=2048']));
  expect(readFileSync(guarded, 'utf8')).toBe(content);
});

test('an announced key is recorded only with its own signature for this session', async () => {
  const key = parsePublicKeyLine(publicLine(stranger));
  const secret = parseKeyFile(readFileSync(stranger, 'utf8')).open();
  const proofFor = (session) => (request) =>
    encodeFields([encodeSignature(key.type, sign(null, encodeFields([request, session, key.blob]), secret))]);
  const recorded = async (ask) => {
    const keys = [];
    await learnHostKeys([key.blob], { wouldLearn: () => true, record: (one) => keys.push(one) }, Buffer.from('s'), ask);
    return keys.length;
  };
  const answers = [proofFor('s'), proofFor('other'), () => Buffer.alloc(0), () => undefined];
  expect(await Promise.all(answers.map(recorded))).toEqual([1, 0, 0, 0]);
});
