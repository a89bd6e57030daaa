import { ignore } from '../base/async.js';
import { TshError } from '../base/errors.js';
import type { Connection } from '../ssh/connection.js';
import type { Client, TunnelContext } from './client.js';
import type { TunnelEvent, TunnelInfo, TunnelSnapshot } from './events.js';
import type { TunnelSettings } from './settings.js';
import { type Forward, formatAddress } from './spec.js';
import { Tunnel } from './tunnel.js';
import { Uplink } from './uplink.js';

const SOCKS_TIMEOUT_MS = 10_000;

export interface TunnelsOptions {
  /** A host's config will do. */
  settings?: TunnelSettings;
  /** How long a new client waits while there is no connection. By default not at all. */
  holdMs?: number;
  /** How long a SOCKS client may take to name its target. */
  socksTimeoutMs?: number;
  onEvent?(event: TunnelEvent): void;
}

/** A set of forwards over whichever connection was attached last. It neither opens nor closes connections. */
export class Tunnels {
  readonly uplink: Uplink;
  protected readonly listening = new Set<Tunnel>();
  /** Cancelled tunnels stay here, for the sake of their clients. */
  private readonly all: Tunnel[] = [];
  private readonly context: TunnelContext;

  constructor({ settings = {}, holdMs = 0, socksTimeoutMs = SOCKS_TIMEOUT_MS, onEvent = ignore }: TunnelsOptions = {}) {
    this.uplink = new Uplink(holdMs);
    this.context = { uplink: this.uplink, settings, socksTimeoutMs, report: onEvent };
  }

  attach(connection: Connection): void {
    this.uplink.attach(connection);
  }

  /** Resolves once it listens. A remote forward needs a connection to have been attached. */
  async add(forward: Forward): Promise<TunnelInfo> {
    const tunnel = this.declare(forward);
    const { connection } = this.uplink;
    try {
      if (!tunnel.remote) await tunnel.listenHere();
      else if (connection) await tunnel.listenThere(connection);
      else throw new TshError(`listen on ${formatAddress(forward.listen)} at the server: there is no connection`);
      return tunnel.info();
    } catch (error) {
      this.listening.delete(tunnel);
      throw error;
    }
  }

  /** Stops the listener at that side and address, and returns whether there was one. Its clients go on. */
  cancel({ flag, listen }: Pick<Forward, 'flag' | 'listen'>): boolean {
    for (const tunnel of this.listening) {
      const actual = tunnel.info().listen;
      const names = [tunnel.forward.listen, actual, 'port' in actual ? { port: actual.port } : actual].map(
        formatAddress,
      );
      if (tunnel.remote !== (flag === '-R') || !names.includes(formatAddress(listen))) continue;
      tunnel.stopListening();
      return this.listening.delete(tunnel);
    }
    return false;
  }

  snapshot(): TunnelSnapshot[] {
    const alive = this.all.filter((tunnel) => this.listening.has(tunnel) || tunnel.clients.size > 0);
    return alive.map((tunnel) => tunnel.snapshot());
  }

  /** Resolves once no client is left. */
  async idle(): Promise<void> {
    for (;;) {
      const ends = this.all.flatMap(({ clients }) => [...clients.values()]);
      if (ends.length === 0) return;
      await Promise.all(ends);
    }
  }

  /** Stops listening, and resets the streams that are still open. */
  close(): void {
    this.uplink.close();
    for (const tunnel of this.all) {
      tunnel.stopListening();
      for (const client of tunnel.clients.keys()) client.drop();
    }
  }

  protected get clients(): Client[] {
    return this.all.flatMap(({ clients }) => [...clients.keys()]);
  }

  protected declare(forward: Forward): Tunnel {
    const tunnel = new Tunnel(this.all.length + 1, forward, this.context);
    this.all.push(tunnel);
    this.listening.add(tunnel);
    return tunnel;
  }
}
