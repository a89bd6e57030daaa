import { writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { assembleAlgorithms, CIPHERS, MACS } from '../../../../src/core/ssh/config/algorithms.js';
import { loadConfig } from '../../../../src/core/ssh/config/load.js';
import { matchesPattern } from '../../../../src/core/ssh/config/patterns.js';
import { SETTINGS } from '../../../../src/core/ssh/config/settings.js';
import { expandCommand } from '../../../../src/core/ssh/config/tokens.js';
import { parseDestination } from '../../../../src/core/ssh/destination.js';
import { must } from '../../../support/process.js';
import { damagedCopies, seeded } from '../../../support/property.js';
import { scratchFolder } from '../../../support/scratch.js';
import { bothReadings } from './support.js';

// In memory, because a disk is flushed each time that a file is written over.
const folder = scratchFolder('/dev/shm');
const [main, included] = ['config', 'included.conf'].map((name) => join(folder, name));
const oneOf = (...values) => fc.constantFrom(...values);
const some = (item, separator, maxLength = 3) =>
  fc.array(item, { minLength: 1, maxLength }).map((items) => items.join(separator));

const SWITCH = ['yes', 'no', 'True', 'FALSE', '"yes"'];
const PATHS = [
  '/a/b',
  '"/my keys/id"',
  "'/it s'",
  '/x/%h_%p_%r',
  '/y/%n.%k.%u.%i',
  '/c/%C',
  '/l/%L%l%%',
  '/a\\ b',
  '/q#r',
];
const COMMANDS = ['nc %h %p', 'echo "a  b" # kept', 'none', "sh -c 'x=%r'"];
const VALUES = {
  HostName: ['real.example', '%h.example', 'Mixed.Case', '127.0.0.1', '::1', 'db1'],
  User: ['alice', 'bob', '"first last"', 'me@corp'],
  Port: ['22', '2200', '65535'],
  AddressFamily: ['any', 'inet', 'INET6'],
  BatchMode: SWITCH,
  Compression: ['yes', 'no'],
  IdentitiesOnly: SWITCH,
  ChallengeResponseAuthentication: SWITCH,
  ClearAllForwardings: SWITCH,
  ForwardX11Trusted: SWITCH,
  StrictHostKeyChecking: [...SWITCH, 'ask', 'off', 'accept-new'],
  RequestTTY: [...SWITCH, 'force', 'auto'],
  ControlMaster: [...SWITCH, 'auto', 'autoask'],
  ControlPersist: ['yes', 'no', '0', '10m'],
  PubkeyAuthentication: [...SWITCH, 'unbound'],
  Tunnel: ['yes', 'no', 'ethernet'],
  TunnelDevice: ['1', 'any:2'],
  LogLevel: ['quiet', 'ERROR', 'info'],
  FingerprintHash: ['md5', 'sha256'],
  ConnectTimeout: ['5', '1m30s', '2H'],
  ServerAliveInterval: ['0', '15', '1m'],
  ServerAliveCountMax: ['0', '7'],
  RekeyLimit: ['1G', '512K 1h', 'default 30m', '1M none', '1.5M'],
  EscapeChar: ['none', '%', '^]', '^a'],
  AddKeysToAgent: ['yes', 'ask', 'confirm', 'confirm 1h', '5m'],
  // After "no", ssh -G prints a later line's path, although nothing is forwarded.
  ForwardAgent: ['/run/%u/agent', '$AGENT'],
  IdentityAgent: ['none', 'SSH_AUTH_SOCK', '$AGENT', ...PATHS],
  IdentityFile: ['~/.ssh/work', ...PATHS],
  CertificateFile: PATHS,
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is ssh_config's own syntax.
  ControlPath: ['none', '/e/${LANG}', ...PATHS],
  UserKnownHostsFile: ['none', '/one /two', ...PATHS],
  GlobalKnownHostsFile: ['/one /two', '/x/%h'],
  HostKeyAlias: ['alias', 'Upper'],
  PreferredAuthentications: ['password,publickey', 'publickey'],
  ProxyCommand: COMMANDS,
  RemoteCommand: COMMANDS,
  LocalCommand: COMMANDS,
  ProxyJump: ['none', 'gate', 'me@gate:2200', 'a,b:1,c@[::1]:2', 'ssh://me@gate:7'],
  SendEnv: ['LANG LC_*', 'A', '-LC_*', '-* B'],
  SetEnv: ['A=1', 'B="x y" C= B=2'],
  // ssh -G lists a LocalForward to a socket as a DynamicForward too, by mistake.
  LocalForward: ['8080 db:80', 'localhost:1 [::1]:2', '/run/%h.s db:4'],
  RemoteForward: ['*:3 /run/s', '/run/a /run/b', '0 db:80', '1080', '[::1]:5 db:6', 'localhost:7'],
  DynamicForward: ['1080', '127.0.0.1:1081'],
  Ciphers: ['aes256-ctr,aes128-cbc', 'chacha20-poly1305@openssh.com'],
  KexAlgorithms: ['curve25519-sha256,sntrup761x25519-sha512@openssh.com'],
  HostKeyAlgorithms: ['ssh-ed25519,ssh-rsa'],
  PubkeyAcceptedKeyTypes: ['rsa-sha2-512'],
  PermitRemoteOpen: ['any', 'none', 'a:1 b:*'],
};
const BAD = ['Port 0', 'Port', 'User a b', 'BatchMode maybe', 'Colour red', 'User "open', 'Match', 'Ciphers rot13'];

const pattern = oneOf('*', 'web*', 'web?', 'db1', '!web1', '!db*', '*.example', 'Web1', 'real.example');
const criterion = fc.oneof(
  fc.tuple(oneOf('host', '!host', 'originalhost', 'HOST'), some(pattern, ',')).map((words) => words.join(' ')),
  oneOf('user alice', '!user b*', `localuser ${userInfo().username}`, 'localuser !*', 'final', 'canonical'),
  oneOf('exec true', '!exec "exit 1"', 'exec "test %p = 2200"', 'exec "test %h = %n"'),
);
const setting = oneOf(...Object.keys(VALUES)).chain((keyword) =>
  fc
    .tuple(oneOf(keyword, keyword.toLowerCase()), oneOf(' ', '\t', '=', ' = '), oneOf(...VALUES[keyword]))
    .map((parts) => parts.join('')),
);
const line = (...more) =>
  fc
    .tuple(
      oneOf('', '  ', '\t'),
      fc.oneof(
        { weight: 120, arbitrary: setting },
        { weight: 14, arbitrary: some(pattern, ' ').map((patterns) => `Host ${patterns}`) },
        { weight: 14, arbitrary: some(criterion, ' ', 2).map((criteria) => `Match ${criteria}`) },
        { weight: 20, arbitrary: oneOf('', '# a comment', 'Host *', 'Match all', ...more) },
        { weight: 1, arbitrary: oneOf(...BAD) },
      ),
      oneOf('', '', ' ', '\r', ' # why'),
    )
    // Before a comment, ssh takes ProxyJump's "none" for a host's name.
    .map((parts) => parts.join('').replace(/(jump\W+none) #.*/i, '$1'));
const file = (...more) => fc.array(line(...more), { maxLength: 40, size: 'max' }).map((lines) => lines.join('\n'));

test('a config is read as ssh -G reads it', async () => {
  const destination = oneOf('web1', 'Web1', 'db1', 'alice@web2', 'ssh://bob@db1:2200', 'x.example');
  const includes = [`Include ${included}`, `Include ${folder}/*.conf /no/such`];
  const options = fc.array(setting, { maxLength: 2 });
  await fc.assert(
    fc.asyncProperty(file(...includes), file(), destination, options, async (outer, inner, name, sshOptions) => {
      writeFileSync(main, outer);
      writeFileSync(included, inner);
      const { ours, theirs } = await bothReadings(main, name, sshOptions);
      expect(ours).toEqual(theirs);
    }),
    seeded(40),
  );
});

test("+, - and ^ do to ssh's default lists what ssh does", async () => {
  const listOf = async (keyword, ...options) =>
    new RegExp(`^${keyword} (.*)`, 'm').exec(await must('ssh', ['-GF', 'none', ...options, 'x']))[1].split(',');
  for (const [keyword, { known }] of Object.entries({ ciphers: CIPHERS, macs: MACS })) {
    const defaults = await listOf(keyword);
    const names = some(oneOf(...known), ',');
    const list = fc.oneof(
      fc.tuple(oneOf('', '+', '^', '-'), names).map((parts) => parts.join('')),
      oneOf('-*-ctr', '-*etm*,aes1??-*'),
    );
    await fc.assert(
      fc.asyncProperty(list, async (written) => {
        expect(assembleAlgorithms(written, { defaults, known })).toEqual(
          await listOf(keyword, `-o${keyword}=${written}`),
        );
      }),
      seeded(8),
    );
  }
});

test('any value of any option is read, or refused with its place', async () => {
  const value = fc.string({ unit: oneOf(...' \t"\'\\#=%{$}~,:[]@/*!^+-.019amhKné\0'), maxLength: 12 });
  const keyword = oneOf('Host', ...Object.keys(SETTINGS));
  await fc.assert(
    fc.asyncProperty(keyword, value, async (name, text) => {
      writeFileSync(main, `CanonicalizeHostname no\n${name} ${text}`);
      const outcome = await loadConfig({ host: 'h' }, { configFile: main, env: { PATH: '/no/ssh' } }).catch(
        (error) => error,
      );
      if (outcome instanceof Error) expect(outcome.message).toMatch(/^(read config ".*": line 2|expand ".*"): /s);
      else expect(outcome.name).toBe('h');
    }),
    seeded(250),
  );
});

test('a damaged file is read, or refused with its place in words that are safe to print', async () => {
  const lines = Object.entries(VALUES).map(([keyword, values]) => `${keyword} ${values.at(-1)}`);
  const text = ['Host h !x', ...lines.slice(0, 20), 'Match final host *,!x user b*', ...lines.slice(20)].join('\n');
  const load = (bytes) => {
    writeFileSync(main, bytes);
    return loadConfig({ host: 'h' }, { configFile: main, env: { PATH: '/no/ssh' } });
  };
  expect((await load(text)).port).toBe(65_535);
  const holds = (bytes) =>
    load(bytes).then(Boolean, ({ message }) =>
      expect(message).toMatch(/^(read config ".*": line \d+|expand ".*"): \P{Cc}+$/u),
    );
  await fc.assert(
    fc.asyncProperty(damagedCopies(Buffer.from(text)), async (bytes) => void (await holds(bytes))),
    seeded(60),
  );
});

test('a pattern matches what the same regular expression does', () => {
  const text = (...units) => fc.string({ unit: oneOf(...units), maxLength: 8 });
  fc.assert(
    fc.property(text('a', 'b'), text('a', 'b', '*', '?'), (name, wanted) => {
      const expression = new RegExp(`^${wanted.replaceAll('*', '.*').replaceAll('?', '.')}$`);
      expect(matchesPattern(name, wanted)).toBe(expression.test(name));
    }),
    seeded(2000),
  );
});

test('a destination reaches a ProxyCommand as plain words, or not at all', async () => {
  const name = fc.string({ unit: oneOf(...'aaaabb..-_ *?~#!$\\;\'"`(=%[é\n'), minLength: 1, maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(name, name, async (user, host) => {
      let command;
      try {
        const parsed = parseDestination(`${user}@${host}`);
        command = expandCommand(`printf '<%%s>' %r "%h"`, { r: parsed.user, h: parsed.host });
      } catch (error) {
        expect(error.name).toBe('LoginError');
        return;
      }
      expect(`${user[0]}${host[0]}`).not.toContain('-');
      expect(await must('sh', ['-c', command])).toBe(`<${user}><${host}>`);
    }),
    seeded(300),
  );
});
