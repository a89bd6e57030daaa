import { expect, test } from 'vitest';
import { permitsRemoteOpen } from '../../../src/core/forward/settings.js';
import { allForwards, formatForward, parseForward } from '../../../src/core/forward/spec.js';
import { run } from '../../support/process.js';

/** A forward as `ssh -G` prints it. */
function asSshPrints({ flag, listen, target }) {
  const end = ({ path, host, port }) => path ?? (host === undefined ? port : `[${host}]:${port}`);
  const keyword = { '-L': 'localforward', '-R': 'remoteforward', '-D': 'dynamicforward' }[flag];
  return `${keyword} ${end(listen)}${target ? ` ${end(target)}` : flag === '-R' ? ' [socks]:0' : ''}`;
}

const askSsh = (flag, spec) => run('ssh', ['-F', 'none', '-G', flag, spec, 'host']);

test.for([
  ['-L', '5555:imap:143'],
  ['-L', '127.0.0.2:5555:imap:143'],
  ['-L', ':5555:imap:143'],
  ['-L', '[::1]:5555:[2001:db8::1]:143'],
  ['-L', '[fe80::1%eth0]:5555:imap:143'],
  ['-L', '5555:/run/db.sock'],
  ['-L', 'localhost:5555:/run/db.sock'],
  ['-L', './near.sock:imap:143'],
  ['-L', '/tmp/a b:/run/db.sock'],
  ['-L', '/tmp/a\\:b:[/run/c:d]'],
  ['-L', ' 5555:web:http'],
  ['-L', `\${HOME}/s:imap:143`],
  ['-R', '0:localhost:80'],
  ['-R', '/tmp/far:/tmp/near'],
  ['-R', '1080'],
  ['-R', '[::1]:1080'],
  ['-R', '/tmp/socks'],
  ['-D', '1080'],
  ['-D', 'localhost:1080'],
  ['-D', '/tmp/socks'],
])('%s %s means what it means to ssh', async ([flag, spec]) => {
  expect((await askSsh(flag, spec)).stdout.split('\n')).toContain(asSshPrints(parseForward(flag, spec)));
});

test.for([
  ['-L', '', 'the port is missing'],
  ['-L', '5555', 'the target is missing'],
  ['-L', '5555:imap', 'the target "imap" lacks its port'],
  ['-L', '5555:143', 'the target "143" lacks its host'],
  ['-L', 'x555:imap:143', 'the port to listen on, "x555", is not a number from 0 to 65535'],
  ['-L', '5555:imap:65536', `the target's port, "65536", is not a number from 1 to 65535`],
  ['-L', '5555:imap:0', `the target's port, "0", is not`],
  ['-L', '5555:2001:db8::1:143', 'an IPv6 address goes in [brackets]'],
  ['-L', '5555:[::1:143', '"[::1:143" needs a "]"'],
  ['-L', `/${'x'.repeat(107)}:imap:143`, '107 bytes at most'],
  ['-L', `\${UNSET_NAME}:imap:143`, 'the variable "UNSET_NAME" is not set'],
  ['-R', '8080:localhost', 'the target "localhost" lacks its port'],
  ['-D', '1080:imap:143', 'a SOCKS proxy takes no target'],
  ['-D', '::1:1080', 'an IPv6 address goes in [brackets]'],
])('%s %s is refused, as by ssh, with its wrong part and the right form', async ([flag, spec, fault]) => {
  expect(() => parseForward(flag, spec)).toThrow(
    expect.objectContaining({
      message: expect.stringContaining(fault),
      hint: expect.stringContaining(`${flag} [BIND:]`),
    }),
  );
  expect((await askSsh(flag, spec)).status).toBe(255);
});

test('a forward given twice counts once, unless its port is yet to be picked', () => {
  const config = { localForward: ['1:a:2', '0:a:2'], remoteForward: ['1:a:2'], dynamicForward: ['*:3', ':3'] };
  const typed = [parseForward('-L', '0:a:2'), parseForward('-L', '1:a:2')];
  expect(allForwards(typed, config).map(formatForward)).toEqual([
    '-L 0:a:2',
    '-L 1:a:2',
    '-L 0:a:2',
    '-R 1:a:2',
    '-D *:3',
  ]);
  expect(allForwards(typed, { ...config, clearAllForwardings: true })).toEqual([]);
});

test.for([
  [['any'], true],
  [['none'], false],
  [['web:80', '[::1]:443'], true],
  [['*:443'], true],
  [['[::1]:*'], true],
  [['[::1]:80', 'web:443'], false],
])('PermitRemoteOpen %j lets a client reach [::1]:443: %s', ([permitRemoteOpen, permitted]) => {
  expect(permitsRemoteOpen({ permitRemoteOpen }, { host: '::1', port: 443 })).toBe(permitted);
});
