import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { loadConfig } from '../../../../src/core/ssh/config/load.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';

// Tests ask no real resolver. Only names that end in a dot are kept from its search list, as in ssh.
vi.mock('node:dns/promises', () => ({
  async lookup(name) {
    if (['db.two.test.', 'db.three.test.', 'a.b.two.test.', 'a.b.c.two.test.'].includes(name))
      return { address: '::1' };
    throw Object.assign(new Error(name), { code: 'ENOTFOUND' });
  },
}));

const config = `CanonicalizeHostname yes
CanonicalDomains one.test two.test three.test
Host short
  HostName DB
Host *.two.test
  User second
Match canonical
  Port 2200
`;
const configFile = join(writeFiles(scratchFolder(), { config }), 'config');
const load = (host, ...sshOptions) => loadConfig({ host }, { configFile, sshOptions });

test('a name gets the first domain in which it exists, and the config is read again for it', async () => {
  for (const name of ['db', 'short'])
    expect(await load(name)).toMatchObject({ name, hostName: 'db.two.test', user: 'second', port: 2200 });
});

test.each([
  ['a.b', [], 'a.b.two.test'],
  ['a.b.c', [], 'a.b.c'],
  ['a.b.c', ['CanonicalizeMaxDots=2'], 'a.b.c.two.test'],
  ['db.three.test.', [], 'db.three.test'],
  ['db', ['CanonicalizeHostname=no'], 'db'],
  ['db', ['ProxyJump=gate'], 'db'],
  ['db', ['ProxyJump=gate', 'CanonicalizeHostname=always'], 'db.two.test'],
  ['db', ['ProxyCommand=none'], 'db.two.test'],
  ['nowhere', [], 'nowhere'],
  ['192.0.2.1', ['CanonicalizeFallbackLocal=no'], '192.0.2.1'],
])('%s with %j becomes %s', async (name, options, hostName) => {
  expect((await load(name, ...options)).hostName).toBe(hostName);
});

test('without CanonicalizeFallbackLocal, a name in none of the domains is refused', async () => {
  await expect(load('nowhere', 'CanonicalizeFallbackLocal=no')).rejects.toThrow('none of the CanonicalDomains');
});
