import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { abortable, ignore } from '../../../base/async.js';
import { MiB } from '../../../base/bytes.js';
import { UsageError } from '../../../base/errors.js';
import { printable, quoted } from '../../../base/text.js';
import type { Connection, Endpoint } from '../../../ssh/connection.js';
import { ADDRESS_ATTEMPT_MS, endpointText } from '../../../ssh/endpoint.js';
import type { Host } from '../../../ssh/host.js';
import { directSocket, type Transport } from '../../client/transport.js';
import type { ServerContext } from '../../plugin.js';
import { type RunningCommand, startCommand } from './command.js';

const KEEPALIVE_IDLE_MS = 60_000;
/** About what one TCP connection carries in a round trip. */
const SSH_WINDOW = 4 * MiB;

/** One way to reach the upstream server. */
export interface Route {
  /** For errors. */
  name: string;
  dial(signal: AbortSignal): Promise<Transport>;
  /** Lets go of what `dial` started. If that had failed by itself, says how. */
  close?(): Promise<string | undefined>;
}

async function connectTo(endpoint: Endpoint, signal: AbortSignal): Promise<Transport> {
  const transport = directSocket();
  const socket = transport.stream.connect({ ...endpoint, autoSelectFamilyAttemptTimeout: ADDRESS_ATTEMPT_MS });
  await once(socket, 'connect', { signal }).catch((error) => {
    socket.destroy();
    throw error;
  });
  socket.setNoDelay().setKeepAlive(true, KEEPALIVE_IDLE_MS);
  return transport;
}

export function socketRoute(endpoint: Endpoint): Route {
  return { name: `"${endpointText(endpoint)}"`, dial: (signal) => connectTo(endpoint, signal) };
}

export function descriptorRoute(fd: number): Route {
  let used = false;
  try {
    if (!fstatSync(fd).isSocket()) throw new Error('not a socket');
  } catch (cause) {
    throw new UsageError(`socket-fd=${fd}: that descriptor is not an open socket`, { cause });
  }
  return {
    name: `descriptor ${fd}`,
    async dial() {
      if (used) throw new Error('its connection has ended, and cannot be made again');
      used = true;
      return directSocket({ fd, readable: true, writable: true });
    },
  };
}

export function commandRoute(name: string, script: string, server: ServerContext): Route {
  let running: RunningCommand | undefined;
  return {
    name: `the command ${quoted(name)}`,
    async dial(signal) {
      await running?.stop();
      running = await startCommand(script, server);
      return connectTo({ path: running.path }, signal).finally(running.unlink);
    },
    close: async () => running?.stop(),
  };
}

/** Logs in now, while there may be a person to ask. All clients share the login, which is made again if it drops. */
export async function sshRoute(host: Host, endpoint: Endpoint, stop: AbortSignal): Promise<Route> {
  let login: Promise<Connection> | undefined;
  const connected = (): Promise<Connection> => {
    if (login) return login;
    login = host.connect({ signal: stop });
    const forget = (): void => {
      login = undefined;
    };
    login.then(({ closed }) => closed.then(forget), forget);
    return login;
  };
  await connected();
  return {
    name: `"${endpointText(endpoint)}" via ${printable(host.name)}`,
    async dial(signal) {
      const dialing = connected().then((connection) => connection.dial(endpoint));
      const stream = await abortable(dialing, signal).catch((error) => {
        dialing.then((late) => late.destroy(), ignore);
        throw error;
      });
      stream.on('error', ignore).setReceiveWindow?.(SSH_WINDOW);
      return { stream };
    },
    close: async () => void login?.then((connection) => connection.close(), ignore),
  };
}
