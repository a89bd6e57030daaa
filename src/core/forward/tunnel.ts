import type { Socket } from 'node:net';
import { ignore } from '../base/async.js';
import { describeCause, errorCode, RequestRefusedError, TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Connection, Endpoint } from '../ssh/connection.js';
import { Client, type Route, type TunnelContext } from './client.js';
import type { Traffic, TunnelInfo, TunnelSnapshot } from './events.js';
import { listenLocally } from './local-listener.js';
import { type Forward, formatAddress } from './spec.js';
import { removeStaleSocket } from './stale-socket.js';

/** One forward: its listener, here or on the server, and its clients. */
export class Tunnel implements Route {
  readonly traffic: Traffic = { sent: 0, received: 0 };
  readonly target: Endpoint | undefined;
  /** Each client, and the promise of its end. */
  readonly clients = new Map<Client, Promise<void>>();
  /** What is asked for. Once a port has been picked it stays, because that is the one that people were told. */
  private endpoint: Endpoint;
  private listener?: { close(): unknown };
  private listensOn?: Connection;
  private refusedBy?: Connection;
  private sweptOn?: Connection;
  private stopped = false;
  private total = 0;

  constructor(
    readonly id: number,
    readonly forward: Forward,
    private readonly context: TunnelContext,
  ) {
    const { listen, target } = forward;
    const usualHost = !this.remote && context.settings.gatewayPorts ? '' : 'localhost';
    this.endpoint = 'path' in listen ? listen : { host: listen.host ?? usualHost, port: listen.port };
    this.target = target;
  }

  get remote(): boolean {
    return this.forward.flag === '-R';
  }

  get state(): TunnelSnapshot['state'] {
    const { connection } = this.context.uplink;
    if (!connection) return 'waiting';
    if (this.remote ? this.listensOn === connection : this.listener) return 'up';
    return this.refusedBy === connection ? 'refused' : 'waiting';
  }

  info(): TunnelInfo {
    return { tunnel: this.id, flag: this.forward.flag, listen: this.endpoint, target: this.target };
  }

  snapshot(): TunnelSnapshot {
    const clients = Array.from(this.clients.keys(), (client) => client.snapshot());
    return { ...this.info(), ...this.traffic, state: this.state, clients, total: this.total };
  }

  async listenHere(): Promise<void> {
    try {
      this.keep(
        await listenLocally(this.endpoint, this.context.settings, {
          accept: (socket) => this.admit(peerOf(socket), (client) => client.serveSocket(socket)),
          error: (error) =>
            this.context.report({ type: 'failure', tunnel: this.id, error: `accept: ${describeCause(error)}` }),
        }),
      );
    } catch (error) {
      const hint = localHint(errorCode(error), this.endpoint);
      throw new TshError(`listen on ${this.name}: ${describeCause(error)}`, { cause: error, hint });
    }
  }

  /** Rejects with a RequestRefusedError if the server says no. */
  async listenThere(connection: Connection): Promise<void> {
    try {
      const listener = await connection.listen(this.endpoint, (channel, peer) =>
        this.admit(peer, (client) => client.serveChannel(channel)),
      );
      this.listensOn = connection;
      this.keep({ endpoint: listener.endpoint, close: () => listener.close().catch(ignore) });
    } catch (error) {
      if (!(error instanceof RequestRefusedError)) throw error;
      if (await this.sweep(connection)) return this.listenThere(connection);
      const again = this.refusedBy === connection;
      this.refusedBy = connection;
      if (this.listensOn && !again) this.context.report({ type: 'refused', ...this.info() });
      const hint = remoteHint(this.endpoint);
      throw new RequestRefusedError(`listen on ${this.name} at the server: refused`, { cause: error, hint });
    }
  }

  /** The clients that have come already go on. */
  stopListening(): void {
    this.stopped = true;
    this.listener?.close();
    this.listener = undefined;
  }

  private get name(): string {
    return 'path' in this.endpoint ? quoted(this.endpoint.path) : formatAddress(this.endpoint);
  }

  private keep(listener: { endpoint: Endpoint; close(): unknown }): void {
    this.listener = listener;
    this.endpoint = listener.endpoint;
    if (this.stopped) this.stopListening();
    else this.context.report({ type: 'listening', ...this.info() });
  }

  /** Clears away, once a connection, a remote socket that was ours or that the user lets us replace. */
  private async sweep(connection: Connection): Promise<boolean> {
    const ours = this.listensOn !== undefined || this.context.settings.streamLocalBindUnlink;
    if (!('path' in this.endpoint) || !ours || this.sweptOn === connection) return false;
    if (!(await removeStaleSocket(connection, this.endpoint.path))) return false;
    this.sweptOn = connection;
    return true;
  }

  private admit(peer: Endpoint | undefined, serve: (client: Client) => Promise<void>): void {
    const client = new Client(++this.total, peer, this, this.context);
    this.clients.set(
      client,
      serve(client).then(() => void this.clients.delete(client)),
    );
  }
}

function peerOf({ remoteAddress, remotePort }: Socket): Endpoint | undefined {
  return remoteAddress && remotePort ? { host: remoteAddress, port: remotePort } : undefined;
}

const LEFT_OVER =
  'If the socket is left from an earlier run, remove it or set the ssh option StreamLocalBindUnlink=yes.';

function localHint(code: string | undefined, endpoint: Endpoint): string | undefined {
  if (code === 'EADDRINUSE') return 'path' in endpoint ? LEFT_OVER : 'Choose another port, or 0 for any free one.';
  return code === 'EACCES' && 'port' in endpoint ? 'Only root may listen on a port below 1024.' : undefined;
}

function remoteHint(endpoint: Endpoint): string {
  if ('path' in endpoint) return `${LEFT_OVER}\nOr sshd may forbid it (AllowStreamLocalForwarding).`;
  const privileged = endpoint.port > 0 && endpoint.port < 1024 ? ' or need root,' : '';
  return `The port may be in use there,${privileged} or sshd may forbid it (AllowTcpForwarding, PermitListen).`;
}
