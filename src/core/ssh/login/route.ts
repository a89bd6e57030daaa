import { once } from 'node:events';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { abortable, ignore } from '../../base/async.js';
import { ConnectError, describeCause, hintOf } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { connectWithRing } from '../builtin/ring-socket.js';
import type { HostConfig } from '../config/config.js';
import { ADDRESS_ATTEMPT_MS, endpointText } from '../endpoint.js';
import type { Host } from '../host.js';
import type { Attempt } from './attempt.js';

/** A stream to the server. Destroying it ends whatever carries it. */
export interface Route {
  socket: Duplex;
  /** The server's, on a direct connection. */
  address?: string;
  /** Why the stream ended, if a proxy knows better than "closed". */
  explainEnd?(): Promise<string | undefined>;
}

export function unreachable(config: HostConfig, cause: string, hint?: string): ConnectError {
  const where = endpointText({ host: config.hostName, port: config.port });
  return new ConnectError(`connect to ${quoted(config.name)} (${where}): ${cause}`, { hint });
}

/** `startClock` is called when ConnectTimeout should begin to count, which is after the login to a jump host. */
export async function openRoute(attempt: Attempt, jump: Host | undefined, startClock: () => void): Promise<Route> {
  if (jump) return throughJumpHost(attempt, jump, startClock);
  startClock();
  const { proxyCommand } = attempt.config;
  if (proxyCommand) return (await import('./proxy-command.js')).startProxyCommand(attempt, proxyCommand);
  try {
    return await direct(attempt);
  } catch (error) {
    attempt.signal.throwIfAborted();
    const unknown = (error as NodeJS.ErrnoException).syscall === 'getaddrinfo';
    throw unreachable(attempt.config, unknown ? 'the name could not be resolved' : describeCause(error));
  }
}

async function direct({ config, extra, trail, signal, report }: Attempt): Promise<Route> {
  const host = (extra && trail.address) || config.hostName;
  const family = { any: 0, inet: 4, inet6: 6 }[config.addressFamily];
  if (family !== 0 && ![0, family].includes(isIP(host))) throw new Error(`it is not an IPv${family} address`);
  report('debug', `connecting to ${endpointText({ host, port: config.port })}`);
  const socket = connectWithRing({
    host,
    port: config.port,
    family,
    localAddress: config.bindAddress,
    noDelay: true,
    keepAlive: config.tcpKeepAlive,
    autoSelectFamilyAttemptTimeout: ADDRESS_ATTEMPT_MS,
  }).on('error', ignore);
  try {
    await abortable(once(socket, 'connect'), signal);
  } catch (error) {
    socket.destroy();
    throw error;
  }
  return { socket, address: socket.remoteAddress };
}

async function throughJumpHost({ config, extra, signal }: Attempt, jump: Host, startClock: () => void): Promise<Route> {
  const hop = await jump.connect({ signal, extra });
  try {
    startClock();
    const socket = await abortable(hop.dial({ host: config.hostName, port: config.port }), signal);
    socket.on('error', ignore).once('close', () => hop.close());
    return { socket };
  } catch (error) {
    hop.close();
    signal.throwIfAborted();
    throw new ConnectError(describeCause(error), {
      cause: error,
      hint: hintOf(error),
    });
  }
}
