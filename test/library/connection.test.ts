import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { connect as connectSocket, createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { SocksClient } from 'socks';
import { beforeAll, describe, expect, test } from 'vitest';
import { ConnectionLostError, LoginError, RequestRefusedError, UsageError } from '../../src/index.js';
import { accepts, freePort, must, until } from '../support/process.js';
import { onCleanUp, scratchFolder } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { failure, logIn } from './support.js';

let sshd;
let echo;
beforeAll(async () => {
  sshd = await startSshd({ settings: ['AcceptEnv GREETING'] });
  const server = createServer({ allowHalfOpen: true }, (socket) => socket.on('error', () => {}).pipe(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => server.close());
  echo = { host: '127.0.0.1', port: server.address().port };
});

test('the host-key policy decides about a new host, over what the options say', async () => {
  const known = join(scratchFolder(), 'known');
  const sshOptions = [`UserKnownHostsFile=${known}`, 'StrictHostKeyChecking=no'];
  const asked = [];
  const prompter = { ask: async ({ kind }) => asked.push(kind) && ['no'] };
  const by = (hostKeyPolicy) => logIn(sshd, 'near', { sshOptions, prompter, hostKeyPolicy });
  await expect(by('strict')).rejects.toThrow(LoginError);
  expect(asked).toEqual([]);
  await expect(by('ask')).rejects.toThrow(LoginError);
  expect(asked).toEqual(['unknown-host']);
  await expect(by('yes')).rejects.toThrow(UsageError);
  expect(existsSync(known)).toBe(false);
  await by('accept-new');
  expect(readFileSync(known, 'utf8')).toContain('ssh-ed25519');
});

test('a function as the host-key policy decides in place of known_hosts, and nothing is recorded', async () => {
  const [type, base64] = readFileSync(`${sshd.hostKey}.pub`, 'utf8').split(' ');
  const [, fingerprint] = (await must('ssh-keygen', ['-lf', `${sshd.hostKey}.pub`])).split(' ');
  const known = join(scratchFolder(), 'known');
  const seen = [];
  const hostKeyPolicy = async (key) => seen.push(key) > 0;
  await logIn(sshd, 'near', { hostKeyPolicy, sshOptions: [`UserKnownHostsFile=${known}`] });
  expect(seen).toEqual([{ host: 'near', type, base64, fingerprint }]);
  expect(existsSync(known)).toBe(false);
  for (const verdict of [false, 'yes'])
    await expect(logIn(sshd, 'near', { hostKeyPolicy: () => verdict })).rejects.toThrow(LoginError);
  await expect(logIn(sshd, 'near', { hostKeyPolicy, transport: 'openssh' })).rejects.toThrow(UsageError);
  writeFileSync(known, `@revoked * ${type} ${base64}\n`);
  const revoked = logIn(sshd, 'near', { hostKeyPolicy, sshOptions: [`UserKnownHostsFile=${known}`] });
  await expect(revoked).rejects.toThrow('revoked');
});

test('a destination may end in a port, and a terminal takes modes', async () => {
  const sshOptions = [`UserKnownHostsFile=${sshd.knownHosts}`];
  const connection = await logIn(sshd, `127.0.0.1:${sshd.port}`, { identityFiles: [sshd.identity], sshOptions });
  const { stdout } = await connection.run('stty -a', { pty: { modes: { ECHO: 0, ONLCR: 0 } } });
  expect(String(stdout)).toMatch(/^[^\r]* -echo [^\r]*$/);
});

test('a signal stops a login that waits for a person, and does not touch one that is done', async () => {
  const stop = new AbortController();
  const connection = await logIn(sshd, 'near', { signal: stop.signal });
  const prompter = { ask: () => new Promise(() => stop.abort(new Error('enough'))) };
  const options = { sshOptions: ['UserKnownHostsFile=/dev/null'], prompter, signal: stop.signal };
  await expect(logIn(sshd, 'near', options)).rejects.toThrow('enough');
  expect((await connection.run('true')).code).toBe(0);
});

describe.each(['builtin', 'openssh'])('over the %s transport', (transport) => {
  let connection;
  beforeAll(async () => {
    connection = await logIn(sshd, 'near', { transport });
  });

  test('run gives both outputs and the status, however much each stream carries', async () => {
    const command = 'head -c 5000000 /dev/zero >&2; echo $GREETING; cat; exit 7';
    const { code, stdout, stderr } = await connection.run(command, { input: 'in', env: { GREETING: 'hi' } });
    expect([code, String(stdout), stderr.length]).toEqual([7, 'hi\nin', 5_000_000]);
  });

  test('run refuses more output than maxBytes, and the connection goes on', async () => {
    await expect(connection.run('yes', { maxBytes: 1000 })).rejects.toThrow('more than 1000 bytes');
    expect(String((await connection.run('stty size', { pty: { columns: 99 } })).stdout)).toBe('24 99\r\n');
  });

  test('an aborted session fails with the reason, and is never taken for one that ended', async () => {
    const stop = new AbortController();
    const session = await connection.exec('cat', { signal: stop.signal });
    const reading = failure(text(session));
    stop.abort(new Error('enough'));
    await expect(session.exited).rejects.toThrow('enough');
    expect((await reading).message).toBe('enough');
    await expect(connection.run('touch ~/ran', { signal: stop.signal })).rejects.toThrow('enough');
    expect(existsSync(join(sshd.home, 'ran'))).toBe(false);
  });

  test('what the server turns down is a RequestRefusedError', async () => {
    await expect(connection.subsystem('nothing')).rejects.toThrow(RequestRefusedError);
    await expect(connection.dial({ host: '127.0.0.1', port: await freePort() })).rejects.toThrow(RequestRefusedError);
    const taken = { listen: { host: '127.0.0.1', port: 0 }, target: echo };
    await expect(connection.forwardRemote({ ...taken, listen: { path: '/nowhere/s' } })).rejects.toThrow(
      RequestRefusedError,
    );
  });

  test.each(['forwardLocal', 'forwardRemote'])(
    'a closed %s takes no more clients, and keeps those it has',
    async (way) => {
      const listener = await connection[way]({ listen: { port: 0 }, target: echo });
      const client = connectSocket(listener.endpoint);
      client.write('first');
      await once(client, 'readable');
      await listener.close();
      await until(async () => !(await accepts(listener.endpoint.port)));
      expect(await text(client.end(' second'))).toBe('first second');
    },
  );
});

test('a forward is a SOCKS proxy only when asked to be, and tells of clients that it could not serve', async () => {
  const connection = await logIn(sshd);
  await expect(connection.forwardLocal({ listen: { port: 0 } })).rejects.toThrow(UsageError);
  const errors = [];
  const onError = (error) => errors.push(error.message);
  const { endpoint } = await connection.forwardLocal({ listen: { port: 0 }, target: 'socks', onError });
  const through = (destination) =>
    SocksClient.createConnection({ proxy: { ...endpoint, type: 5 }, command: 'connect', destination });
  expect(await text((await through(echo)).socket.end('hello'))).toBe('hello');
  await failure(through({ ...echo, port: await freePort() }));
  await expect.poll(() => errors).toEqual([expect.stringMatching(/refused/i)]);
});

test('a lost connection fails all that waits on it and all that follows, and closes its local ports', async () => {
  const link = await sshd.addLink('fragile');
  const connection = await logIn(sshd, 'fragile');
  const forward = { listen: { port: 0 }, target: echo };
  const { endpoint } = await connection.forwardLocal(forward);
  const running = failure(connection.run('touch ~/started; while echo; do sleep 0.1; done'));
  await until(() => existsSync(join(sshd.home, 'started')));
  link.cut();
  expect(await running).toBeInstanceOf(ConnectionLostError);
  expect(await connection.closed).toBeInstanceOf(ConnectionLostError);
  for (const call of [() => connection.exec('true'), () => connection.sftp(), () => connection.forwardLocal(forward)])
    await expect(call()).rejects.toThrow(ConnectionLostError);
  expect(await accepts(endpoint.port)).toBe(false);
});
