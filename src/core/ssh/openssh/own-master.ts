import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ignore, sleep } from '../../base/async.js';
import { ConnectError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { ChannelConnection } from '../channels/connection.js';
import { forwardedAgentSocket, sessionEnvironment } from '../config/config.js';
import type { AcceptHandler, Connection, Endpoint, RemoteListener } from '../connection.js';
import { connectionClosed } from '../failures.js';
import { ProxiedPackets } from './control.js';
import type { Launcher, SshProcess } from './launcher.js';
import { MasterForwards } from './master-forwards.js';
import { Remarks } from './remarks.js';

/** ssh gives no sign that its control socket is there. */
const POLL_MS = 5;
/** A ProxyCommand may keep stderr open after ssh has gone. */
const LAST_WORDS_MS = 100;

/** The address that each host's last ordinary login reached. The config stands for the host. */
const reached = new WeakMap<object, string | undefined>();

/** An ssh of our own logs in and does the transport layer; the channels are the same as the built-in transport's. */
class OwnMasterConnection extends ChannelConnection implements Connection {
  readonly transport = 'openssh';
  private readonly forwards: MasterForwards;

  constructor(
    packets: ProxiedPackets,
    private readonly launcher: Launcher,
    controlPath: string,
  ) {
    const { name, config, env } = launcher.target;
    super(packets, { name, sessionEnv: sessionEnvironment(config, env), agentPath: forwardedAgentSocket(config, env) });
    const failure = this.closed.then((error) => error ?? connectionClosed(name));
    // Proxy mode passes on no reply to a global request, so listening is left to the master.
    this.forwards = new MasterForwards({ name, controlPath, folder: launcher.folder, failure });
    void this.closed.then(() => launcher.close());
  }

  listen(endpoint: Endpoint, accept: AcceptHandler): Promise<RemoteListener> {
    return this.forwards.listen(endpoint, accept);
  }

  override close(): void {
    super.close();
    this.launcher.close();
  }
}

export async function startOwnMaster(launcher: Launcher, signal?: AbortSignal): Promise<Connection> {
  const { name, config, report } = launcher.target;
  const controlPath = join(launcher.folder, 'control');
  const logLevel = config.logLevel.startsWith('DEBUG') ? config.logLevel : 'VERBOSE';
  const options = ['ControlMaster=yes', `ControlPath=${controlPath}`, 'ControlPersist=no', `LogLevel=${logLevel}`];
  const child = launcher.spawn(['-N', ...options.map((line) => `-o${line}`)]);
  child.stdout.resume();
  const remarks = new Remarks(child.stderr, report);
  launcher.beforePrompt = () => remarks.flush();
  let lastWords: string[] | undefined;
  const ended = endOf(child).then(() => {
    lastWords = remarks.lastWords();
    return lastWords.at(-1) ?? 'closed by the server';
  });
  const whyEnded = async (): Promise<string> => {
    // It is on its way out, unless only the control socket broke.
    const timer = setTimeout(() => launcher.stop(), 1000).unref();
    return ended.finally(() => clearTimeout(timer));
  };

  let packets: ProxiedPackets | undefined;
  while (!packets) {
    await sleep(POLL_MS, signal);
    if (lastWords) throw launcher.failure(...lastWords);
    if (existsSync(controlPath)) packets = await ProxiedPackets.open(controlPath, whyEnded);
  }
  remarks.flush();
  remarks.loggedIn = true;
  if (!launcher.extra) reached.set(config, remarks.address);
  // Giving ssh the address as HostName would change what the config, known_hosts and Kerberos make of the host.
  if (remarks.address !== (reached.get(config) ?? remarks.address)) {
    packets.end();
    throw new ConnectError(`connect to ${quoted(name)} again: reached ${remarks.address}, which is another address`);
  }
  return new OwnMasterConnection(packets, launcher, controlPath);
}

async function endOf(child: SshProcess): Promise<void> {
  const drained = new AbortController();
  child.stderr.on('close', () => drained.abort());
  await new Promise((resolve) => child.on('exit', resolve).on('error', resolve));
  await sleep(LAST_WORDS_MS, drained.signal).catch(ignore);
  child.stdout.destroy();
  child.stderr.destroy();
}
