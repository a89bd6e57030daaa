import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { freePort, must, start, until } from './process.js';
import { startRelay } from './relay.js';
import { scratchFolder } from './scratch.js';

export const SFTP_SERVER = '/usr/lib/openssh/sftp-server';

/** The system's ssh would spend most of a login on post-quantum key exchange. */
const QUICK_LOGIN = ['KexAlgorithms ^curve25519-sha256'];

/**
 * Starts a private OpenSSH server. `-F sshd.config near` logs in to it, with `sshd.home` as HOME.
 * `settings` are sshd_config lines, which win over the defaults; a Match block goes in `match`.
 * `clientSettings` are ssh_config lines for each of its names.
 */
export async function startSshd({
  settings = [],
  match = [],
  clientSettings = QUICK_LOGIN,
  address = '127.0.0.1',
  prefix = [],
} = {}) {
  const folder = scratchFolder();
  const names = ['home', 'host_key', 'id', 'known_hosts', 'config', 'sshd_config', 'sshd.log'];
  const [home, hostKey, identity, knownHosts, config, serverConfig, logFile] = names.map((name) => join(folder, name));
  const port = await freePort();
  const user = userInfo().username;
  mkdirSync(home);
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true });
  await Promise.all([hostKey, identity].map((key) => must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', key])));
  const defaults = [
    `ListenAddress ${address}:${port}`,
    `HostKey ${hostKey}`,
    `AuthorizedKeysFile ${identity}.pub`,
    'PidFile none',
    'StrictModes no',
    'UsePAM no',
    'PasswordAuthentication no',
    'KbdInteractiveAuthentication no',
    'PermitUserRC no',
    `SetEnv HOME=${home}`,
    ...(settings.some((line) => line.startsWith('Subsystem')) ? [] : [`Subsystem sftp internal-sftp -d ${home}`]),
  ];
  writeFileSync(serverConfig, [...settings, ...defaults, ...match, ''].join('\n'));
  const [command, ...args] = [...prefix, '/usr/sbin/sshd', '-D', '-f', serverConfig, '-E', logFile];
  const server = start(command, args);
  const log = () => (existsSync(logFile) ? readFileSync(logFile, 'utf8') : '');
  await until(
    () => log().includes('Server listening'),
    () => `sshd: ${server.stderr()}${log()}`,
  );

  /** Adds a name for this server, reached at `hostPort`, to the client's config and known hosts. */
  const addHost = (name, hostPort, lines = []) => {
    const key = readFileSync(`${hostKey}.pub`, 'utf8').split(' ').slice(0, 2).join(' ');
    appendFileSync(knownHosts, `[${address}]:${hostPort} ${key}\n`);
    const login = [`HostName ${address}`, `Port ${hostPort}`, `User ${user}`, `IdentityFile ${identity}`];
    const trust = ['IdentitiesOnly yes', `UserKnownHostsFile ${knownHosts}`, 'GlobalKnownHostsFile /dev/null'];
    appendFileSync(config, `${[`Host ${name}`, ...lines, ...login, ...trust, ...clientSettings].join('\n  ')}\n`);
  };

  /** Adds a name that reaches this server through a relay, and returns the relay. */
  const addLink = async (name, link = {}) => {
    const relay = await startRelay(port, link);
    addHost(name, relay.port);
    return relay;
  };

  addHost('near', port);
  return { folder, home, port, user, hostKey, identity, knownHosts, config, log, addHost, addLink, server };
}
