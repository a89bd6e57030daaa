import { TshError, UsageError } from '../core/base/errors.js';
import type { TunnelEvent } from '../core/forward/events.js';
import type { TunnelSettings } from '../core/forward/settings.js';
import { Tunnels } from '../core/forward/tunnels.js';
import type { Connection, Endpoint } from '../core/ssh/connection.js';
import { checkCount, opening } from './calls.js';

const LAST_PORT = 65_535;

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
export function toEndpoint(address: ListenAddress): Endpoint {
  if ('path' in address) return { path: address.path };
  checkCount('port', address.port, LAST_PORT);
  return { host: address.host ?? 'localhost', port: address.port };
}

/** @internal The forwards of one connection, which end with it. */
export class Forwards {
  private readonly open = new Set<Tunnels>();

  constructor(
    private readonly connection: Connection,
    private readonly settings: TunnelSettings,
  ) {}

  async add(side: 'local' | 'remote', { listen, target, onError, signal }: Forward): Promise<Listener> {
    // Core takes a missing target for SOCKS, and an open proxy must not come of a slip.
    if (!target) throw new UsageError("a forward needs a target, or 'socks'");
    const flag = side === 'remote' ? '-R' : target === 'socks' ? '-D' : '-L';
    const forward = {
      flag,
      listen: toEndpoint(listen),
      target: target === 'socks' ? undefined : toEndpoint(target),
    } as const;
    const onEvent = (event: TunnelEvent): void => {
      if (event.type === 'failed') onError?.(new TshError(event.error));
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
