import { appendFileSync, chmodSync, copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { expect, test, vi } from 'vitest';
import { must } from '../../../support/process.js';
import { scratchFolder } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { dial, startTarget } from '../../forward/support.js';
import { hostAt, logIn, makeKey, person, publicLine, refusal, startAgent } from './support/login.js';

const SOFTWARE_FIDO = '/usr/lib/openssh/regress/misc/sk-dummy/sk-dummy.so';
const fido = { SSH_SK_PROVIDER: SOFTWARE_FIDO };
const authority = await makeKey();
const sshd = await startSshd({ settings: ['MaxAuthTries 3', `TrustedUserCAKeys ${authority}.pub`] });

async function authorised(type = 'ed25519', { restrictions = '', ...options } = {}) {
  const key = await makeKey(type, options);
  appendFileSync(`${sshd.identity}.pub`, `${restrictions} ${publicLine(key)}\n`);
  return key;
}
async function certified(type, options = {}) {
  const key = await makeKey(type, options);
  await must('ssh-keygen', ['-q', '-s', authority, '-I', 'test', '-n', sshd.user, `${key}.pub`]);
  return key;
}
const withKey = (key, more = {}, options = []) => hostAt(sshd, options, { identityFiles: [key].flat(), ...more });
const through = (agent, more = {}, options = []) =>
  hostAt(sshd, options, { env: { SSH_AUTH_SOCK: agent.path }, ...more });

const FORMS = [
  ['ed25519', []],
  ['ecdsa', ['-b', '521']],
  ['rsa', ['-Z', 'aes256-gcm@openssh.com']],
  ['rsa', ['-m', 'PEM']],
  ['ecdsa', ['-m', 'PEM', '-b', '384']],
  ['rsa', ['-m', 'PKCS8']],
  ['ecdsa', ['-m', 'PKCS8']],
];

// A slow signature is taken for a person's doing, so a busy machine must not move this clock.
vi.useFakeTimers({ toFake: ['performance'] });

test.each(FORMS.flatMap((form) => ['', 'sésame'].map((passphrase) => [...form, passphrase])))(
  'an %s key made with %j and passphrase %j logs in, with CRLF line ends and no .pub file',
  async (type, flags, passphrase) => {
    const key = await authorised(type, { flags, passphrase });
    writeFileSync(key, readFileSync(key, 'utf8').replaceAll('\n', '\r\n'));
    rmSync(`${key}.pub`);
    const prompter = person(passphrase);
    expect(await logIn(withKey(key, { prompter }))).toBe('builtin');
    expect(prompter.asked).toHaveLength(passphrase ? 1 : 0);
  },
);

test('the usual key in ~/.ssh is found', async () => {
  const home = scratchFolder();
  await must('mkdir', [join(home, '.ssh')]);
  await authorised('ecdsa', { folder: join(home, '.ssh') });
  expect(await logIn(hostAt(sshd, [], { env: { HOME: home } }))).toBe('builtin');
});

test('a passphrase is asked for only once the server accepts the key, and again if it is mistyped', async () => {
  const refused = await makeKey('rsa', { passphrase: 'other one', flags: ['-m', 'PEM'] });
  const accepted = await authorised('ed25519', { passphrase: 'right one' });
  const prompter = person('typo', 'right one');
  await logIn(withKey([refused, accepted], { prompter }));
  const question = `Enter passphrase for key '${accepted}': `;
  expect(prompter.asked.map(({ questions }) => questions[0].text)).toEqual([question, question]);
});

test('one passphrase serves several hosts at once, and their further connections', async () => {
  const key = await authorised('ed25519', { passphrase: 'right one' });
  const prompter = person('right one');
  const hosts = await Promise.all([1, 2, 3].map(() => withKey(key, { prompter })));
  await Promise.all(hosts.map((host) => logIn(host)));
  await logIn(hosts[0], { extra: true });
  expect(prompter.asked).toHaveLength(1);
});

test('a failure names the keys that were tried, those that were not, and what the server wants', async () => {
  const [refused, locked] = [await makeKey(), await authorised('ed25519', { passphrase: 'right one' })];
  const { name, message, hint } = await refusal(withKey([refused, locked], {}, ['IdentityFile=/no/such/key']));
  expect(name).toBe('LoginError');
  expect(message).toBe(
    `log in to "${sshd.user}@127.0.0.1": permission denied; tried publickey (${refused}, ${locked}); the server wants publickey`,
  );
  expect(hint).toContain('/no/such/key does not exist');
  expect(hint).toContain(`${locked} was passed over: no passphrase was given`);
});

test.each([
  ['that others can read', (key) => chmodSync(key, 0o644), 'other users can read it'],
  ['that is cut short', (key) => writeFileSync(key, readFileSync(key, 'utf8').replace(/\n.*\n/, '\n')), 'is damaged'],
  ['that is missing', (key) => [key, `${key}.pub`].map((file) => rmSync(file)), 'no such file'],
  ['that is something else', (key) => writeFileSync(key, 'hello'), 'holds no private key'],
])('a key file %s is named and passed over', async (_, spoil, cause) => {
  const key = await authorised();
  spoil(key);
  const host = await withKey([key, sshd.identity]);
  await logIn(host);
  expect(host.said('warning')).toMatch(new RegExp(`^cannot use ${key}: .*${cause}`));
  expect(host.said('debug')).not.toContain(`offering ${key}`);
});

test('PubkeyAcceptedAlgorithms and RequiredRSASize hold keys back', async () => {
  const key = await authorised('rsa');
  const host = await withKey(key, {}, ['PubkeyAcceptedAlgorithms=-rsa-sha2-512']);
  await logIn(host);
  expect(host.said('debug')).toContain('(rsa-sha2-256)');
  expect((await refusal(withKey(key, {}, ['PubkeyAcceptedAlgorithms=-rsa*']))).hint).toContain('PubkeyAccepted');
  expect((await refusal(withKey(key, {}, ['RequiredRSASize=2048']))).hint).toContain('shorter than RequiredRSASize');
});

test('with ten other keys in the agent and MaxAuthTries 3, the key named by -i logs in', async () => {
  const agent = await startAgent(await Promise.all(Array.from({ length: 10 }, () => makeKey())));
  await logIn(through(agent, { identityFiles: [sshd.identity] }));
  const error = await refusal(through(agent));
  expect(error).toMatchObject({ name: 'LoginError', hint: expect.stringContaining('name the right key with -i') });
  expect(error.message).toContain('Too many authentication failures');
});

test.each(['ed25519', 'ecdsa', 'rsa'])('an %s key in the agent logs in, and logs in again', async (type) => {
  const agent = await startAgent([await makeKey(), await authorised(type)]);
  const host = await hostAt(sshd, [`IdentityAgent=${agent.path}`]);
  await logIn(host);
  await logIn(host, { extra: true });
  expect(host.said('debug').match(/^offering/gm)).toHaveLength(3);
});

test('an agent that is slow to sign has asked somebody, and is not bothered for an extra connection', async () => {
  const agent = await startAgent([await authorised('ed25519')]);
  const slow = join(scratchFolder(), 'slow');
  await startTarget((socket) => {
    socket.on('data', () => vi.advanceTimersByTime(2000));
    pipeline(socket, dial(agent.path), socket, () => {});
  }, slow);
  const host = await hostAt(sshd, [`IdentityAgent=${slow}`]);
  await logIn(host);
  expect((await refusal(host, { extra: true })).message).toContain('needs a person');
});

test('IdentitiesOnly keeps the agent to the keys named, which their .pub file may stand for', async () => {
  const key = await authorised();
  const agent = await startAgent([key]);
  await refusal(through(agent, { identityFiles: [await makeKey()] }, ['IdentitiesOnly=yes']));
  await refusal(through(agent, {}, ['IdentityAgent=none']));
  rmSync(key);
  await logIn(through(agent, { identityFiles: [`${key}.pub`] }, ['IdentitiesOnly=yes']));
});

test('an agent that has gone is no obstacle', async () => {
  expect(await logIn(through({ path: '/no/such/agent' }, { identityFiles: [sshd.identity] }))).toBe('builtin');
});

test('a key that the agent limits to this host logs in, and one limited to another does not', async () => {
  const [here, elsewhere] = [await authorised(), await authorised()];
  const knownHosts = join(scratchFolder(), 'known_hosts');
  writeFileSync(knownHosts, `here ${publicLine(sshd.hostKey)}\nelsewhere ${publicLine(authority)}\n`);
  const agent = await startAgent();
  await agent.add('-H', knownHosts, '-h', 'elsewhere', elsewhere);
  expect((await refusal(through(agent))).hint).toContain('the agent refused');
  await agent.add('-H', knownHosts, '-h', 'here', here);
  await logIn(through(agent));
});

test.each(['ed25519', 'ecdsa', 'rsa'])(
  'AddKeysToAgent saves the next run the passphrase of an %s key',
  async (type) => {
    const identityFiles = [await authorised(type, { passphrase: 'right one' })];
    const agent = await startAgent();
    await logIn(through(agent, { identityFiles, prompter: person('right one') }, ['AddKeysToAgent=1h']));
    expect(await logIn(through(agent, { identityFiles }))).toBe('builtin');
  },
);

test.each(['ed25519', 'rsa'])(
  'the certificate beside an %s key logs in, from the file and from the agent',
  async (type) => {
    const key = await certified(type);
    await logIn(withKey(key));
    expect(await logIn(through(await startAgent([key])))).toBe('builtin');
  },
);

test('a CertificateFile finds its key in a locked file, or in the agent', async () => {
  const [locked, plain] = [await certified('ecdsa', { passphrase: 'right one' }), await certified('ecdsa')];
  const moved = (key) => {
    copyFileSync(`${key}-cert.pub`, `${key}.signed`);
    rmSync(`${key}-cert.pub`);
    return [`CertificateFile=${key}.signed`];
  };
  await logIn(withKey(locked, { prompter: person('right one') }, moved(locked)));
  const options = moved(plain);
  expect(await logIn(through(await startAgent([plain]), {}, options))).toBe('builtin');
});

test.each([
  ['ed25519-sk', [], false],
  ['ecdsa-sk', ['-O', 'no-touch-required'], true],
])('a FIDO key (%s %j) in the agent logs in, and again only if it needs no touch', async (type, flags, repeatable) => {
  const key = await authorised(type, { flags, env: fido, restrictions: 'no-touch-required' });
  const host = await through(await startAgent([key], { flags: ['-P', '/usr/lib/*'], env: fido }));
  expect(await logIn(host)).toBe('builtin');
  expect(host.repeatable).toBe(repeatable);
  if (!repeatable) expect((await refusal(host, { extra: true })).message).toContain('needs a person');
});

test("a FIDO key outside the agent goes to the system's ssh, but only if the server wants it", async () => {
  const options = [`SecurityKeyProvider=${SOFTWARE_FIDO}`];
  const host = await withKey(await authorised('ed25519-sk', { env: fido }), {}, options);
  expect(await logIn(host)).toBe('openssh');
  expect(host.said('debug')).toContain('lacks a hardware key outside the agent');
  expect(await logIn(withKey([await makeKey('ed25519-sk', { env: fido }), sshd.identity], {}, options))).toBe(
    'builtin',
  );
});
