import { connect, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { ignore } from '../base/async.js';
import { describeCause, TshError } from '../base/errors.js';
import type { Channel, Endpoint } from '../ssh/connection.js';
import { ADDRESS_ATTEMPT_MS } from '../ssh/endpoint.js';
import type { ClientInfo, ClientSnapshot, Traffic, TunnelEvent } from './events.js';
import { tuneReceiveWindow } from './receive-window.js';
import { permitsRemoteOpen, type TunnelSettings } from './settings.js';
import { readSocksRequest, replyFor, type SocksError, SocksReply, type SocksRequest, socksReply } from './socks.js';
import { formatAddress } from './spec.js';
import { reset, splice } from './splice.js';
import type { Uplink } from './uplink.js';

/** What all the tunnels of a set share. */
export interface TunnelContext {
  uplink: Uplink;
  settings: TunnelSettings;
  socksTimeoutMs: number;
  report(event: TunnelEvent): void;
}

/** What a client knows of its tunnel. */
export interface Route {
  readonly id: number;
  readonly target: Endpoint | undefined;
  readonly traffic: Traffic;
}

/** One stream through a tunnel: a socket here and a channel to the server, of which either may come first. */
export class Client {
  private socket?: Socket;
  private channel?: Channel;
  private target?: Endpoint;
  private open = false;
  private dropped = false;
  private readonly traffic: Traffic = { sent: 0, received: 0 };
  private readonly since = performance.now();

  constructor(
    private readonly id: number,
    private readonly peer: Endpoint | undefined,
    private readonly route: Route,
    private readonly context: TunnelContext,
  ) {
    this.target = route.target;
  }

  /** Whether it waits for the server: to open its channel, or to take its bytes. */
  get heldUp(): boolean {
    return this.channel ? this.channel.writableLength > 0 : this.target !== undefined;
  }

  /** Whether the program here has said all. Only the far side's close then shows that all has arrived. */
  get finishing(): boolean {
    return this.socket?.readableEnded === true;
  }

  snapshot(): ClientSnapshot {
    return { ...this.info(), ...this.traffic, open: this.open, since: this.since };
  }

  /** Serves a client of a local listener to its end. Never rejects. */
  serveSocket(socket: Socket): Promise<void> {
    this.socket = socket;
    return this.serve(socket, async (target) => {
      this.channel = (await this.context.uplink.dial(target, this.peer)).on('error', ignore);
      return [socket, this.channel];
    });
  }

  /** Serves a client of the server's listener to its end. Never rejects. */
  serveChannel(channel: Channel): Promise<void> {
    this.channel = channel;
    return this.serve(channel, async (target) => {
      if (!this.route.target && !permitsRemoteOpen(this.context.settings, target)) {
        throw new TshError('prohibited by PermitRemoteOpen');
      }
      const options = { allowHalfOpen: true, noDelay: true, autoSelectFamilyAttemptTimeout: ADDRESS_ATTEMPT_MS };
      const socket = connect({ ...target, ...options }).on('error', ignore);
      this.socket = socket;
      await new Promise((resolve, reject) =>
        socket.once('connect', resolve).once('close', () => reject(socket.errored)),
      );
      return [socket, channel];
    });
  }

  /** Breaks the stream off. */
  drop(): void {
    this.dropped = true;
    if (this.socket) reset(this.socket);
    this.channel?.destroy();
  }

  private info(): ClientInfo {
    return { client: this.id, peer: this.peer, target: this.target };
  }

  private async serve(stream: Duplex, reach: (target: Endpoint) => Promise<[Socket, Channel]>): Promise<void> {
    stream.on('error', ignore);
    let socks: SocksRequest | undefined;
    let ends: [Socket, Channel];
    try {
      if (!this.target) {
        socks = await readSocksRequest(stream, this.context.socksTimeoutMs);
        this.target = socks.target;
      }
      ends = await reach(this.target);
    } catch (error) {
      // A transport's message begins with the operation and its quoted subject.
      const cause = this.target ? describeCause(error).replace(/^.*": /s, '') : describeCause(error);
      const reply = socks ? socksReply(socks.version, replyFor(cause)) : (error as SocksError).reply;
      const message = this.target ? `connect to ${formatAddress(this.target)}: ${cause}` : cause;
      if (!this.dropped)
        this.context.report({ type: 'failure', tunnel: this.route.id, ...this.info(), error: message });
      if (reply && stream.writable) stream.resume().end(reply, () => stream.destroy());
      else this.drop();
      return;
    }
    if (this.dropped) return this.drop();
    if (socks) stream.write(socksReply(socks.version, SocksReply.granted));
    await this.carry(...ends);
  }

  private async carry(socket: Socket, channel: Channel): Promise<void> {
    const { uplink, report } = this.context;
    this.open = true;
    report({ type: 'open', tunnel: this.route.id, ...this.info() });
    const ended = splice(socket, channel);
    const delivered = tuneReceiveWindow(channel, () => uplink.leastRoundTripMs);
    socket.on('data', ({ length }: Buffer) => {
      this.traffic.sent += length;
      this.route.traffic.sent += length;
    });
    channel.on('data', ({ length }: Buffer) => {
      this.traffic.received += length;
      this.route.traffic.received += length;
      delivered(length);
    });
    const error = await ended;
    report({
      type: 'close',
      tunnel: this.route.id,
      ...this.info(),
      ...this.traffic,
      error: error && describeCause(error),
    });
  }
}
