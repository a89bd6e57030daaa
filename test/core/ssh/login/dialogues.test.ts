import { appendFileSync, chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { deferred } from '../../../../src/core/base/async.js';
import { startPamSshd } from '../../../support/pam-sshd.js';
import { tsh } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { hostAt, logIn, makeKey, person, publicLine, refusal } from './support/login.js';
import { password, rounds, startScripted } from './support/scripted-server.js';

const key = await makeKey();
const hidden = (prompt) => ({ prompt, echo: false });
afterEach(() => vi.useRealTimers());

test('a server that asks for nothing lets us in, with or without a key at hand', async () => {
  const server = await startScripted((context) => (context.method === 'none' ? context.accept() : context.reject()));
  await logIn(hostAt(server));
  const host = await hostAt(server, [], { identityFiles: [key] });
  await logIn(host);
  expect(await logIn(host, { extra: true })).toBe('builtin');
});

test('the banner is shown once, without its control characters', async () => {
  const server = await startScripted((context) => context.accept(), { banner: 'Keep\x1b[2J out\r\nplease\r\n' });
  const host = await hostAt(server);
  await logIn(host);
  await logIn(host);
  expect(host.said('banner')).toBe('Keep[2J out\nplease\n');
});

test('a password is asked for again if wrong, then remembered for further connections', async () => {
  const server = await startScripted(password(() => 'sésame'));
  const prompter = person('typo', 'sésame');
  const host = await hostAt(server, ['User=me'], { prompter });
  await logIn(host);
  expect(prompter.asked).toMatchObject([
    { kind: 'password', questions: [{ text: "me@127.0.0.1's password: ", echo: false }] },
    { instruction: 'Permission denied, please try again.' },
  ]);
  server.requests.length = 0;
  await Promise.all([logIn(host, { extra: true }), logIn(host, { extra: true }), logIn(host)]);
  expect(server.requests).toEqual(['password', 'password', 'password']);
  expect(prompter.asked).toHaveLength(2);
  expect(host.said('debug')).not.toContain('sésame');
});

test('a password that worked only once is replayed only once, so that the account does not lock', async () => {
  const valid = ['pin+123456'];
  const server = await startScripted(password(() => valid.pop()));
  const host = await hostAt(server, [], { prompter: person('pin+123456') });
  await logIn(host);
  server.requests.length = 0;
  await Promise.all([1, 2, 3].map(() => refusal(host, { extra: true })));
  expect(server.requests).toEqual(['password']);
  expect(host.repeatable).toBe(false);
});

test.each([
  [['NumberOfPasswordPrompts=2'], 2, 'tried password; the server wants password'],
  [['BatchMode=yes'], 0, 'had nothing to try; the server wants password'],
  [['PasswordAuthentication=no'], 0, 'had nothing to try'],
  [['PreferredAuthentications=publickey'], 0, 'had nothing to try'],
])('with %j a password is asked for %i times', async (options, times, message) => {
  const prompter = person('a', 'b', 'c');
  const error = await refusal(hostAt(await startScripted(password(() => 'right')), options, { prompter }));
  expect(error.message).toContain(message);
  expect(prompter.asked).toHaveLength(times);
});

test('an expired password is changed', async () => {
  let current = 'old';
  const server = await startScripted((context) => {
    if (context.method !== 'password' || context.password !== current) return context.reject(['password']);
    if (current !== 'old') return context.accept();
    context.requestChange('It has expired.', (chosen) => {
      current = chosen;
      context.accept();
    });
  });
  const prompter = person('old', 'new', 'typo', 'new', 'new');
  const host = await hostAt(server, [], { prompter });
  await logIn(host);
  expect(current).toBe('new');
  expect(prompter.asked.map(({ instruction }) => instruction)).toEqual([
    undefined,
    'It has expired.',
    'The two differ.',
  ]);
  expect(host.repeatable).toBe(false);
});

test('keyboard-interactive has any number of rounds and prompts, in the words of the server', async () => {
  const heard = [];
  const dialogue = [
    {
      name: 'Bank\x07',
      instruction: 'Line one\r\nLine\x1b two',
      prompts: [{ prompt: 'Who', echo: true }, hidden('\x9bCode')],
    },
    { instruction: 'Wait for the call', prompts: [] },
    { prompts: [hidden('')] },
  ];
  const prompter = person('me', '123', '');
  const host = await hostAt(await startScripted(rounds(dialogue, heard)), [], { prompter });
  await logIn(host);
  expect(heard).toEqual([['me', '123'], [], ['']]);
  const questions = [
    { text: 'Who', echo: true },
    { text: 'Code', echo: false },
  ];
  expect(prompter.asked).toMatchObject([{ name: 'Bank', instruction: 'Line one\nLine two', questions }, {}]);
  expect(host.said('instruction')).toBe('Wait for the call');
});

test.each([
  ['Password: ', true],
  ['Password for code@EXAMPLE: ', true],
  ['Verification code: ', false],
  ['One-time password (OATH) for `me`: ', false],
])('after the prompt %j, logging in again without a person is %s', async (prompt, repeatable) => {
  const host = await hostAt(await startScripted(rounds([{ prompts: [hidden(prompt)] }])), [], {
    prompter: person('x'),
  });
  await logIn(host);
  expect(host.repeatable).toBe(repeatable);
});

test('a person may take longer over the code than any time limit', async () => {
  const server = await startScripted(rounds([{ prompts: [hidden('Code: ')] }]));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const ask = async () => vi.advanceTimersByTime(600_000) && ['123'];
  expect(await logIn(hostAt(server, ['ConnectTimeout=5', 'ServerAliveInterval=5'], { prompter: { ask } }))).toBe(
    'builtin',
  );
});

test('a prompt is withdrawn when the server hangs up, or the login is stopped', async () => {
  const server = await startScripted(rounds([{ prompts: [hidden('Code: ')] }]));
  const controller = new AbortController();
  for (const end of [() => server.clients[0].end(), () => controller.abort(new Error('stopped'))]) {
    const asked = deferred();
    const prompter = { ask: (_, signal) => new Promise(() => asked.resolve(signal)) };
    const failure = refusal(hostAt(server, [], { prompter }), { signal: controller.signal });
    const signal = await asked.promise;
    end();
    expect((await failure).message).toMatch(controller.signal.aborted ? /^stopped$/ : /the server disconnected/);
    expect(signal.aborted).toBe(true);
  }
});

test('a server that never ends its rounds, or falls silent, is given up', async () => {
  const endless = await startScripted(rounds(Array(2000).fill({ prompts: [] })));
  expect((await refusal(hostAt(endless))).message).toContain('no end after');
  const silent = hostAt(await startScripted(() => {}), ['ServerAliveInterval=1', 'ServerAliveCountMax=1']);
  expect(await refusal(silent)).toMatchObject({
    name: 'ConnectError',
    message: expect.stringContaining('no answer for'),
  });
});

test('two keys in a row get past AuthenticationMethods publickey,publickey', async () => {
  const sshd = await startSshd({ settings: ['AuthenticationMethods publickey,publickey'] });
  appendFileSync(`${sshd.identity}.pub`, `${publicLine(key)}\n`);
  const host = await hostAt(sshd, [], { identityFiles: [sshd.identity, key] });
  await logIn(host);
  await logIn(host, { extra: true });
  const error = await refusal(hostAt(sshd, [], { identityFiles: [key] }));
  expect(error.message).toContain('the server took publickey, and also wants publickey');
});

// RFC 4226, appendix D.
const FIRST_CODE = '755224';

test('a key and then a real PAM dialogue log in', async () => {
  const sshd = await startPamSshd([
    'KbdInteractiveAuthentication yes',
    'AuthenticationMethods publickey,keyboard-interactive',
  ]);
  const prompter = person('typo', 'open-sesame');
  const host = await hostAt(sshd, [], { identityFiles: [sshd.identity], prompter });
  await logIn(host);
  await logIn(host, { extra: true });
  const prompt = { kind: 'keyboard-interactive', questions: [{ text: 'Password: ', echo: false }] };
  expect(prompter.asked).toMatchObject([prompt, prompt]);
  expect(sshd.log()).toContain('Accepted keyboard-interactive/pam');
});

test('a key and a one-time code, then a copy of 10,000 files, take one prompt in all', async () => {
  const methods = ['KbdInteractiveAuthentication yes', 'AuthenticationMethods publickey,keyboard-interactive'];
  const sshd = await startPamSshd(methods, { oneTimeCodes: true });
  const files = Object.fromEntries(Array.from({ length: 10_000 }, (_, index) => [`tree/${index}`, 'x']));
  const [source, target] = [writeFiles(scratchFolder('/dev/shm'), files), scratchFolder('/dev/shm')];
  const folder = writeFiles(scratchFolder(), {
    askpass: `#!/bin/sh\necho "$1" >>"$0.log"; echo ${FIRST_CODE}\n`,
  });
  chmodSync(join(folder, 'askpass'), 0o755);
  const env = { SSH_ASKPASS: join(folder, 'askpass'), SSH_ASKPASS_REQUIRE: 'force' };
  const { status, stderr } = await tsh(
    ['cp', '-rF', sshd.config, '--connections', '4', join(source, 'tree'), `near:${target}`],
    { env },
  );
  expect(status, stderr).toBe(0);
  expect(readdirSync(join(target, 'tree'))).toHaveLength(10_000);
  expect(readFileSync(join(folder, 'askpass.log'), 'utf8')).toMatch(/^One-time password[^\n]*\n$/);
  expect(sshd.log().match(/^(Partial|Accepted) \S+(?= for)/gm)).toEqual([
    'Partial publickey',
    'Accepted keyboard-interactive/pam',
  ]);
});

test('a key at hand does not use up the only try that a password server allows', async () => {
  const sshd = await startPamSshd(['PasswordAuthentication yes', 'PubkeyAuthentication no', 'MaxAuthTries 1']);
  expect(await logIn(hostAt(sshd, [], { identityFiles: [key], prompter: person('open-sesame') }))).toBe('builtin');
});
