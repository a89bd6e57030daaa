import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { lstatSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer, type ListenOptions, type Server, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { errorCode, TshError } from '../base/errors.js';
import type { Endpoint } from '../ssh/connection.js';
import type { TunnelSettings } from './settings.js';
import { LONGEST_PATH } from './spec.js';

export interface LocalListener {
  readonly endpoint: Endpoint;
  close(): void;
}

export interface ListenerHandlers {
  /** The socket is paused and half-open. */
  accept(socket: Socket): void;
  error(error: Error): void;
}

/** Room for a burst of clients. The kernel lowers it to its own limit. */
const BACKLOG = 4096;
const FREE_PORT_TRIES = 5;

/** Listens on a Unix socket, or on one port of every address that the host stands for. */
export async function listenLocally(
  address: Endpoint,
  settings: TunnelSettings,
  handlers: ListenerHandlers,
): Promise<LocalListener> {
  if ('path' in address) return listenOnPath(address.path, settings, handlers);
  const { host } = address;
  const addresses = await addressesOf(host, settings.addressFamily);
  for (let tries = 1; ; tries++) {
    try {
      const servers = await listenOnAll(addresses, address.port, handlers);
      const { port } = (servers[0] as Server).address() as AddressInfo;
      return { endpoint: { host, port }, close: () => closeAll(servers) };
    } catch (error) {
      // A port that is free for IPv4 may be taken for IPv6.
      if (address.port !== 0 || errorCode(error) !== 'EADDRINUSE' || tries === FREE_PORT_TRIES) throw error;
    }
  }
}

async function addressesOf(host: string, addressFamily: TunnelSettings['addressFamily']): Promise<string[]> {
  const family = addressFamily === 'inet' ? 4 : addressFamily === 'inet6' ? 6 : 0;
  const both = host === '' ? ['0.0.0.0', '::'] : host === 'localhost' ? ['127.0.0.1', '::1'] : undefined;
  if (both) return both.slice(family === 6 ? 1 : 0, family === 4 ? 1 : 2);
  return [...new Set((await lookup(host, { all: true, family })).map(({ address }) => address))];
}

/** An address that this machine lacks is passed over. One in use is not: its clients would reach somebody else. */
async function listenOnAll(addresses: string[], wantedPort: number, handlers: ListenerHandlers): Promise<Server[]> {
  const servers: Server[] = [];
  let lacking: unknown;
  for (const host of addresses) {
    const port = (servers[0]?.address() as AddressInfo | undefined)?.port ?? wantedPort;
    try {
      servers.push(await listen({ host, port, ipv6Only: host.includes(':') }, handlers));
    } catch (error) {
      lacking ??= error;
      if (['EADDRNOTAVAIL', 'EAFNOSUPPORT'].includes(errorCode(error) ?? '')) continue;
      closeAll(servers);
      throw error;
    }
  }
  if (servers.length === 0) throw lacking;
  return servers;
}

async function listenOnPath(
  path: string,
  settings: TunnelSettings,
  handlers: ListenerHandlers,
): Promise<LocalListener> {
  if (Buffer.byteLength(path) > LONGEST_PATH) throw new TshError(`the path is longer than ${LONGEST_PATH} bytes`);
  // libuv reports a missing folder as "permission denied".
  lstatSync(dirname(path));
  if (settings.streamLocalBindUnlink && lstatSync(path, { throwIfNoEntry: false })?.isSocket()) rmSync(path);
  // The socket is bound before listen() returns, so it is never more open than this, and no other file is affected.
  const usualMask = process.umask(settings.streamLocalBindMask ?? 0o177);
  const listening = listen({ path }, handlers);
  process.umask(usualMask);
  const server = await listening;
  return { endpoint: { path }, close: () => server.close() };
}

async function listen(options: ListenOptions, { accept, error }: ListenerHandlers): Promise<Server> {
  const server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, accept);
  await once(server.listen({ ...options, backlog: BACKLOG }), 'listening');
  return server.on('error', error);
}

function closeAll(servers: Server[]): void {
  for (const server of servers) server.close();
}
