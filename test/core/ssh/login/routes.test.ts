import { once } from 'node:events';
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startDropbear } from '../../../support/dropbear.js';
import { freePort, start, tsh, until } from '../../../support/process.js';
import { onCleanUp, scratchFolder, sha256, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { hostAt, hostWith, logIn, makeKey, person, publicLine, refusal } from './support/login.js';
import { startScripted } from './support/scripted-server.js';

const [sshd, gate] = await Promise.all([startSshd(), startSshd({ settings: ['LogLevel DEBUG1'] })]);
appendFileSync(sshd.config, readFileSync(gate.config, 'utf8').replace('Host near', 'Host gate gate2'));
const near = (options = [], more = {}, server = sshd) =>
  hostWith('near', options, { configFile: server.config, ...more });

async function listen(serve) {
  const server = createServer((socket) => serve(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => server.close());
  return { port: server.address().port, knownHosts: '/dev/null' };
}

test('a chain of jump hosts is passed through, and closed with the connection', async () => {
  const host = await near([`ProxyJump=gate,${gate.user}@gate2:${gate.port}`]);
  expect(await logIn(host)).toBe('builtin');
  expect(gate.log()).toContain(`target 127.0.0.1 port ${gate.port}`);
  expect(gate.log()).toContain(`target 127.0.0.1 port ${sshd.port}`);
  await until(
    () => gate.log().match(/^(Disconnected from user|Connection (closed|reset) by|Read error)/gm)?.length === 2,
  );
  await logIn(host, { extra: true });
});

test("a jump host's key is checked too, and its failures are its own", async () => {
  expect((await refusal(near([`ProxyJump=127.0.0.1:${gate.port}`]))).message).toMatch(
    /host key of "127.0.0.1".*not known/,
  );
  const error = await refusal(near(['ProxyJump=gate', `Port=${await freePort()}`]));
  expect(error).toMatchObject({ name: 'ConnectError', message: expect.stringMatching(/from "gate".*refused/) });
});

test('a ProxyJump that applies to its own jump host is refused', async () => {
  const configFile = join(writeFiles(scratchFolder(), { config: 'ProxyJump gate' }), 'config');
  await expect(hostWith('web', [], { configFile })).rejects.toThrow('leads in a circle');
});

test('a ProxyCommand carries the connection, gets its tokens, and ends with it', async () => {
  const pidFile = join(scratchFolder(), 'pid');
  const command = `sh -c 'echo $$ %n %r >${pidFile}; exec ssh -F ${gate.config} -W %h:%p near'`;
  expect(await logIn(near([`ProxyCommand=${command}`]))).toBe('builtin');
  const [pid, ...names] = readFileSync(pidFile, 'utf8').trim().split(' ');
  expect(names).toEqual(['near', sshd.user]);
  await until(() => !existsSync(`/proc/${pid}`));
});

test('a ProxyCommand that fails is quoted', async () => {
  const { message } = await refusal(near(["ProxyCommand=sh -c 'echo no VPN >&2; exit 3'"]));
  expect(message).toMatch(/ProxyCommand ended with status 3: no VPN$/);
});

test.each(['builtin', 'openssh'])('a user name is never shell syntax in a ProxyCommand (%s)', async (transport) => {
  const trace = join(scratchFolder(), 'trace');
  const error = await refusal(near(['ProxyCommand=touch %r', `User="x ${trace}"`], { transport }));
  expect(error.message).toContain('as a plain name');
  expect(existsSync(trace)).toBe(false);
});

test('a closed port, a silent server and a web server each give their own cause', async () => {
  const causeFor = async (server, options = []) => {
    const error = await refusal(hostAt(server, options));
    expect(error.name).toBe('ConnectError');
    return error.message.replace(`connect to "127.0.0.1" (127.0.0.1:${server.port}): `, '');
  };
  expect(await causeFor({ port: await freePort(), knownHosts: '/dev/null' })).toBe('connection refused');
  expect(await causeFor(await listen((socket) => socket.resume()), ['ConnectTimeout=1'])).toBe('no answer in 1.0 s');
  const web = await listen((socket) => socket.resume().end('HTTP/1.1 400 Bad\x1b Request\r\n\r\n'));
  expect(await causeFor(web)).toBe('it answered "HTTP/1.1 400 Bad\\033 Request", and not with SSH');
  expect(await causeFor(sshd, ['AddressFamily=inet6'])).toBe('it is not an IPv6 address');
});

test('ConnectionAttempts tries again', async () => {
  const link = await sshd.addLink('flaky');
  link.refusing = true;
  const host = await hostWith('flaky', ['ConnectionAttempts=40'], { configFile: sshd.config });
  const login = logIn(host);
  await until(() => host.said('debug').includes('connect to "flaky"'));
  link.refusing = false;
  expect(await login).toBe('builtin');
});

test('AddressFamily and BindAddress decide the two ends', async () => {
  await logIn(
    near(['HostName=localhost', 'AddressFamily=inet', 'BindAddress=127.0.0.2', 'NoHostAuthenticationForLocalhost=yes']),
  );
  expect(sshd.log()).toContain('from 127.0.0.2');
});

test('curve25519 comes first, and the lists and Compression change what is agreed', async () => {
  const agreed = async (...options) => {
    const host = await near(options);
    await logIn(host);
    return /^key exchange.*/m.exec(host.said('debug'))[0];
  };
  expect(await agreed()).toMatch(/^key exchange curve25519-sha256, cipher (aes128-gcm|chacha20).*, compression none$/);
  expect(await agreed('KexAlgorithms=-curve*', 'Ciphers=^aes256-ctr', 'Compression=yes')).toBe(
    'key exchange ecdh-sha2-nistp256, cipher aes256-ctr, compression zlib@openssh.com',
  );
});

test('a server with only old algorithms is refused until one is allowed', async () => {
  const old = await startSshd({ settings: ['Ciphers aes128-cbc'] });
  const error = await refusal(near([], {}, old));
  expect(error.message).toBe('connect to "near": no cipher in common; the server offers aes128-cbc');
  expect(await logIn(near([error.hint.split(' ').at(-1)], {}, old))).toBe('builtin');
});

test("only post-quantum key exchange, on either side, goes to the system's ssh", async () => {
  const onlyQuantum = 'KexAlgorithms sntrup761x25519-sha512@openssh.com';
  const strict = await startSshd({ settings: [onlyQuantum] });
  for (const host of [await near([], {}, strict), await near([onlyQuantum])]) {
    expect(await logIn(host)).toBe('openssh');
    expect(host.said('debug')).toContain("system's ssh: the built-in transport lacks the key exchange sntrup761");
    expect(host.transport).toBe('openssh');
  }
  expect((await refusal(near([], { transport: 'builtin' }, strict))).message).toContain('lacks the key exchange');
  expect((await refusal(near([], { env: { PATH: '/none' } }, strict))).hint).toContain('install it');
});

test('an option that tightens security is obeyed by ssh or refused, and never dropped', async () => {
  const options = [`RevokedHostKeys=${sshd.hostKey}.pub`];
  expect((await refusal(near(options))).name).toBe('LoginError');
  expect(await logIn(near([`RevokedHostKeys=${gate.hostKey}.pub`]))).toBe('openssh');
  expect((await refusal(near(options, { transport: 'builtin' }))).message).toContain('lacks RevokedHostKeys');
});

test('a ControlMaster is used only while it lives', async () => {
  const socket = join(scratchFolder(), 'master');
  const options = ['ControlMaster=auto', `ControlPath=${socket}`];
  const master = start('ssh', ['-F', sshd.config, '-NM', '-S', socket, 'near']);
  await until(() => existsSync(socket));
  const host = await near(options);
  expect(await logIn(host)).toBe('openssh');
  expect(host.said('debug')).toContain('a ControlMaster is running');
  master.kill();
  await master.done;
  expect(await logIn(host)).toBe('builtin');
});

test("GSSAPI is a reason for the system's ssh only with a ticket and a server that wants it", async () => {
  const server = await startScripted((context) => context.reject(['gssapi-with-mic']));
  const cache = join(
    writeFiles(scratchFolder(), { ticket: 'x', klist: '#!/bin/sh\ntest -e "$KRB5CCNAME"\n' }),
    'ticket',
  );
  await start('chmod', ['+x', join(cache, '../klist')]).done;
  const transportAfter = async (target, KRB5CCNAME) => {
    const env = { KRB5CCNAME, PATH: `${join(cache, '..')}:${process.env.PATH}` };
    const host = await hostAt(target, ['GSSAPIAuthentication=yes'], { env, identityFiles: [sshd.identity] });
    await logIn(host).catch(() => {});
    return host.transport;
  };
  expect(await transportAfter(sshd, cache)).toBe('builtin');
  expect(await transportAfter(server, '/no/ticket')).toBe('builtin');
  expect(await transportAfter(server, cache)).toBe('openssh');
});

test('a key goes out signed without waiting to be asked for, and a second login sends nothing else', async () => {
  const signed = [];
  // It withholds its answer to the first request until the client has gone on to its key.
  const server = await startScripted((context) => {
    signed.push(context.signature !== undefined);
    if (context.method === 'none')
      void until(() => host.said('debug').includes('offering')).then(() => context.reject());
    else context.accept();
  });
  const host = await hostAt(server, [], { identityFiles: [sshd.identity] });
  await logIn(host);
  await logIn(host, { extra: true });
  expect(server.requests).toEqual(['none', 'publickey', 'publickey']);
  expect(signed).toEqual([false, true, true]);
});

test('Dropbear takes each kind of key, and names what it wants', async () => {
  const dropbear = await startDropbear();
  const withKey = (key) => hostAt(dropbear, [], { identityFiles: [key], prompter: person('right one') });
  for (const type of ['ed25519', 'ecdsa', 'rsa']) {
    const key = await makeKey(type, { passphrase: type === 'ecdsa' ? 'right one' : '' });
    appendFileSync(join(dropbear.home, '.ssh/authorized_keys'), `${publicLine(key)}\n`);
    const host = await withKey(key);
    await logIn(host);
    await logIn(host, { extra: true });
  }
  expect((await refusal(withKey(await makeKey()))).message).toMatch(/the server wants publickey$/);
});

test.each(['MaxSessions 1', 'MaxStartups 1'])('with %s a copy is slower, and not failed', async (limit) => {
  const server = await startSshd({ settings: [limit] });
  await server.addLink('far', { rttMs: 20 });
  const source = join(writeFiles(scratchFolder(), { big: 12 * 2 ** 20 }), 'big');
  const { status, stderr } = await tsh(['cp', '-F', server.config, '--connections', '4', source, 'far:']);
  expect(status, stderr).toBe(0);
  expect(sha256(join(server.home, 'big'))).toBe(sha256(source));
});
