import { TshError } from '../core/base/errors.js';
import type { TunnelEvent } from '../core/forward/events.js';
import type { TunnelSettings } from '../core/forward/settings.js';
import { Tunnels } from '../core/forward/tunnels.js';
import type { Connection, Endpoint } from '../core/ssh/connection.js';
import { asListener, opening } from './calls.js';
import * as is from './checks.js';

const isSocket = is.options({ path: is.text }, 'path');
const isPort = is.options({ host: is.text, port: is.whole(0, 65_535) }, 'port');
const isAddress: is.Check = (name, value) => ('path' in Object(value) ? isSocket : isPort)(name, value);
// Core takes a missing target for SOCKS, and an open proxy must not come of a slip.
const isForward = is.options<Forward>(
  {
    listen: isAddress,
    target: (name, value) => (value === 'socks' ? value : isAddress(name, value)),
    onError: is.callback,
    signal: is.signal,
  },
  'listen',
  'target',
);

/** A port or a Unix socket that is listened on, here or on the server. It closes with its connection. */
export interface Listener {
  /** With the port that was picked, if 0 was asked for. */
  readonly endpoint: Endpoint;
  /** Takes no more clients. Those that have come go on. */
  close(): Promise<void>;
}

/** Without a host, loopback. Port 0 is any free one. */
export type ListenAddress = { host?: string; port: number } | { path: string };

export interface Forward {
  listen: ListenAddress;
  /** Where the other side connects for each client. With 'socks', the client says where. */
  target: Endpoint | 'socks';
  /** Hears of each client that could not be served. */
  onError?(error: Error): void;
  /** Stops the wait for the listener. */
  signal?: AbortSignal;
}

/** @internal */
export function toEndpoint(name: string, address: ListenAddress): Endpoint {
  isAddress(name, address);
  if ('path' in address) return { path: address.path };
  return { host: address.host ?? 'localhost', port: address.port };
}

/** @internal The forwards of one connection, which end with it. */
export class Forwards {
  private readonly open = new Set<Tunnels>();

  constructor(
    private readonly connection: Connection,
    private readonly settings: TunnelSettings,
  ) {}

  async add(side: 'local' | 'remote', wanted: Forward): Promise<Listener> {
    const { listen, target, onError, signal } = isForward('forward', wanted);
    const flag = side === 'remote' ? '-R' : target === 'socks' ? '-D' : '-L';
    const forward = {
      flag,
      listen: toEndpoint('listen', listen),
      target: target === 'socks' ? undefined : toEndpoint('target', target),
    } as const;
    const onEvent = (event: TunnelEvent): void => {
      if (event.type === 'failure') asListener(onError)(new TshError(event.error));
    };
    const tunnels = new Tunnels({ settings: this.settings, onEvent });
    const discard = (): void => {
      this.open.delete(tunnels);
      tunnels.close();
    };
    this.open.add(tunnels);
    tunnels.attach(this.connection);
    const info = await opening(() => tunnels.add(forward), discard, signal).catch((error: unknown) => {
      discard();
      throw error;
    });
    return {
      endpoint: info.listen,
      async close() {
        tunnels.cancel(info);
        void tunnels.idle().then(discard);
      },
    };
  }

  close(): void {
    for (const tunnels of this.open) tunnels.close();
    this.open.clear();
  }
}
