import { readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { freePort, must, start, until } from './process.js';
import { scratchFolder, writeFiles } from './scratch.js';

/**
 * Starts a private Dropbear. `-F dropbear.config near` logs in to it. Dropbear reads authorized_keys only in the
 * account's own home, so nss_wrapper gives the account a scratch one.
 */
export async function startDropbear() {
  const folder = scratchFolder();
  const names = ['home', 'host_key', 'id', 'known_hosts', 'config'];
  const [home, hostKey, identity, knownHosts, config] = names.map((name) => join(folder, name));
  const { username: user, uid, gid } = userInfo();
  const port = await freePort();
  await must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', identity]);
  const [publicKey] = /^ssh-ed25519 \S+/m.exec(await must('dropbearkey', ['-t', 'ed25519', '-f', hostKey]));
  const login = ['HostName 127.0.0.1', `Port ${port}`, `IdentityFile ${identity}`, `UserKnownHostsFile ${knownHosts}`];
  writeFiles(folder, {
    'home/.ssh/authorized_keys': readFileSync(`${identity}.pub`),
    passwd: `${user}:*:${uid}:${gid}::${home}:/bin/sh\n`,
    group: `${user}:*:${gid}:\n`,
    known_hosts: `[127.0.0.1]:${port} ${publicKey}\n`,
    config: `${['Host near', ...login, 'GlobalKnownHostsFile /dev/null'].join('\n  ')}\n`,
  });
  await must('chmod', ['-R', 'go-w', home]);
  const env = {
    LD_PRELOAD: 'libnss_wrapper.so',
    NSS_WRAPPER_PASSWD: join(folder, 'passwd'),
    NSS_WRAPPER_GROUP: join(folder, 'group'),
  };
  const flags = ['-F', '-E', '-s', '-r', hostKey, '-p', `127.0.0.1:${port}`, '-P', join(folder, 'pid')];
  const server = start('/usr/sbin/dropbear', flags, { env });
  await until(() => server.stderr().includes('Not backgrounding'), server.stderr);
  return { folder, home, port, user, identity, knownHosts, config, log: server.stderr };
}
