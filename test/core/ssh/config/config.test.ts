import { chmodSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { agentSocket, forwardedAgentSocket, sessionEnvironment } from '../../../../src/core/ssh/config/config.js';
import { formatConfig } from '../../../../src/core/ssh/config/format.js';
import { loadConfig } from '../../../../src/core/ssh/config/load.js';
import { parseDestination, resolveHost } from '../../../../src/core/ssh/resolve.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { bothReadings } from './support.js';

/** Reads `~/.ssh/config` in a home that has these files. */
function read(files, host = 'web', options = {}) {
  const home = scratchFolder();
  writeFiles(join(home, '.ssh'), typeof files === 'string' ? { config: files } : files);
  return loadConfig({ host }, { ...options, env: { ...process.env, HOME: home, ...options.env } });
}
const saved = (content) => join(writeFiles(scratchFolder(), { config: content }), 'config');

test('a relative Include starts at ~/.ssh, goes in name order, and stays inside its Host block', async () => {
  const files = {
    config: 'Include conf.d/*\nHost db\n  Include db.conf\nHost *\n  Include [x-z].conf\n  User last',
    'conf.d/2': 'Port 2\nHost other\n  User other',
    'conf.d/1': 'Port 1',
    'conf.d/.hidden': 'Port 9',
    'db.conf': 'HostName db.inside\nHost *\n  Compression yes',
    'y.conf': 'BatchMode yes',
  };
  expect(await read(files)).toMatchObject({
    port: 1,
    user: 'last',
    hostName: 'web',
    compression: false,
    batchMode: true,
  });
  expect(await read(files, 'db')).toMatchObject({ port: 1, hostName: 'db.inside', compression: true });
});

const SPELLINGS = 'Host web # mine\r\n  Port = 2200 # why\r\n  hostname\ta\r\n  IdentityFile "my keys/id"\r\n';

test('equals signs, tabs, quotes, comments and CRLF give the values that ssh -G prints', async () => {
  const { ours, theirs } = await bothReadings(saved(SPELLINGS), 'web');
  expect(ours).toEqual(theirs);
  expect(ours).toEqual(expect.arrayContaining(['port 2200', 'hostname a', 'identityfile my keys/id']));
});

test.each([
  ['a byte-order mark', Buffer.from(`\ufeff${SPELLINGS}`)],
  ['UTF-16 from PowerShell', Buffer.from(`\ufeff${SPELLINGS}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${SPELLINGS}`, 'utf16le').swap16()],
  ['no-break spaces from a web page', SPELLINGS.replaceAll('  ', '\u00a0\u00a0').replace('Host ', 'Host\u00a0')],
])('a config with %s is read as the clean file', async (_, content) => {
  const shown = async (text) => formatConfig(await loadConfig({ host: 'web' }, { configFile: saved(text) }));
  expect(await shown(content)).toBe(await shown(SPELLINGS));
});

test('Match takes exec, final, user, tags, networks and negation', async () => {
  const config = await read(`
    Host web
      HostName web.example
      User deploy
      Tag prod
    Match user deploy !exec "exit 1" tagged prod localnetwork 127.0.0.0/8
      Port 2200
    Match !user deploy
      Compression yes
    Match final host *.example
      BatchMode yes`);
  expect(config).toMatchObject({ port: 2200, compression: false, batchMode: true });
});

test('a Match command is not run once another criterion has failed', async () => {
  const trace = join(scratchFolder(), 'ran');
  await read(`Match host other exec "touch ${trace}"\n  Port 1`);
  expect(existsSync(trace)).toBe(false);
});

test('options win over the files, and the files over the fallbacks of a command', async () => {
  const options = { sshOptions: ['Port=1'], fallbackOptions: ['User=fallback', 'ServerAliveInterval=9'] };
  const config = await read('Port 2\nUser file', 'web', options);
  expect(config).toMatchObject({ port: 1, user: 'file', serverAliveInterval: 9 });
  expect(config.fallbacksUsed).toEqual(['ServerAliveInterval=9']);
  expect((await read('Port 2', 'web', { configFile: 'none' })).port).toBe(22);
});

test('~, tokens and variables are expanded once', async () => {
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is ssh_config's own syntax.
  const config = await read('UserKnownHostsFile ~/%h/${WHERE}', 'web', { env: { WHERE: '%p' } });
  expect(config.userKnownHostsFile).toEqual([`${config.tokens.d}/web/%p`]);
});

test("an IPv6 address in a forward's socket path stays in the path", async () => {
  const { ours, theirs } = await bothReadings(saved('HostName ::1\nLocalForward /run/%h.s db:4'), 'web');
  expect(ours).toContain('localforward /run/::1.s [db]:4');
  expect(ours).toEqual(theirs);
});

test('SendEnv, SetEnv, IdentityAgent and ForwardAgent are worked out against the environment', async () => {
  const env = { LC_A: 'a', LC_B: 'b', SECRET: 's', SSH_AUTH_SOCK: '/usual', OTHER: '/other' };
  const withOptions = (...sshOptions) => loadConfig({ host: 'web' }, { configFile: 'none', sshOptions, env });
  expect(sessionEnvironment(await withOptions('SendEnv LC_*', 'SetEnv LC_B=set'), env)).toEqual({
    LC_A: 'a',
    LC_B: 'set',
  });
  expect(agentSocket(await withOptions(), env)).toBe('/usual');
  expect(agentSocket(await withOptions('IdentityAgent none'), env)).toBeUndefined();
  expect(forwardedAgentSocket(await withOptions(), env)).toBeUndefined();
  expect(forwardedAgentSocket(await withOptions('ForwardAgent yes', 'IdentityAgent $OTHER'), env)).toBe('/other');
});

test.each([
  ['Host web\n  Prot 22', /config": line 2: unknown option "Prot"$/, 'Did you mean Port?'],
  ['Host other\n  Port many', /line 2: "many" is not a whole number from 1 to 65535$/, undefined],
  ['IdentityFile my keys/id', /line 1: IdentityFile has too many values$/, 'Put a value that holds a space in quotes.'],
  ['Include config', /line 1: Include is nested more than 16 deep$/, undefined],
  ['Ciphers rot13', /line 1: unknown algorithm "rot13"$/, undefined],
])('%j is refused with its place', async (config, message, hint) => {
  await expect(read(config)).rejects.toMatchObject({
    name: 'LoginError',
    message: expect.stringMatching(message),
    hint,
  });
});

test('retired options and those under IgnoreUnknown do no harm', async () => {
  expect((await read('Protocol 2\nUseKeychain yes\nIgnoreUnknown Col*\nColour red\nPort 7')).port).toBe(7);
});

test('a missing -F file, and a config that anyone can change, are refused', async () => {
  await expect(read('', 'web', { configFile: '/no/such' })).rejects.toThrow('"/no/such": no such file or directory');
  const open = saved('Port 1');
  chmodSync(open, 0o666);
  await expect(read(`Include ${open}`)).rejects.toThrow('other users can change it');
});

test('an option that only a newer ssh knows is left to that ssh, but a new algorithm is merely not offered', async () => {
  const bin = writeFiles(scratchFolder(), { ssh: '#!/bin/sh\n' });
  chmodSync(join(bin, 'ssh'), 0o755);
  const options = {
    configFile: saved('Host web\n  ChannelTimeout *=1m\nHost *\n  KexAlgorithms future,curve25519-sha256'),
    env: { PATH: bin },
  };
  expect((await resolveHost('web', options)).transport).toBe('openssh');
  expect(await resolveHost('db', options)).toMatchObject({
    transport: 'builtin',
    config: { kexAlgorithms: ['future', 'curve25519-sha256'] },
  });
});

test('-G does not show a PIN', async () => {
  const config = await read('', 'web', { identityFiles: ['pkcs11:object=k?pin-value=1234&module-name=m'] });
  expect(formatConfig(config)).toContain('identityfile pkcs11:object=k?pin-value=...&module-name=m\n');
});

test.each([
  ['me@corp@web', { user: 'me@corp', host: 'web' }],
  ['[::1]', { host: '::1' }],
  ['ssh://me%40corp@[::1]:2200/', { user: 'me@corp', host: '::1', port: 2200 }],
])('the destination %s is understood', (text, destination) => {
  expect(parseDestination(text)).toEqual(destination);
});

test.each(['-oProxyCommand=x', 'a;b', '$(x)', '-l@web', 'a`b`@web', '@web', 'me@', 'ssh://web:0', 'ssh://web/path'])(
  'the destination %s is refused',
  async (text) => {
    await expect(resolveHost(text, { configFile: 'none' })).rejects.toThrow(/^read destination/);
  },
);
