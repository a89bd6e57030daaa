import { abortable, backOffMs, ignore, sleep } from '../base/async.js';
import { ConnectError, ConnectionLostError, describeCause, LoginError, RequestRefusedError } from '../base/errors.js';
import type { Connection } from '../ssh/connection.js';
import type { Host } from '../ssh/host.js';
import type { ForwardEvent, TunnelInfo, TunnelSnapshot } from './events.js';
import type { Forward } from './spec.js';
import type { Tunnel } from './tunnel.js';
import { Tunnels, type TunnelsOptions } from './tunnels.js';

/** Unless the config says otherwise: a silent link is noticed within 4 × 6 s, and no login waits on one for long. */
export const FORWARD_DEFAULTS = ['ServerAliveInterval=6', 'ServerAliveCountMax=3', 'ConnectTimeout=15'];

const HOLD_MS = 30_000;
const FIRST_PAUSE_MS = 500;
/** Half the time for which clients are held, so that each sees at least one attempt. */
const LONGEST_PAUSE_MS = 15_000;
const LONGEST_ASKING_PAUSE_MS = 5000;
/** A connection that dies younger than this does not reset the back-off. */
const SETTLED_MS = 10_000;
const DRAIN_QUIET_MS = 500;
const LONGEST_DRAIN_MS = 30_000;

export interface ForwarderOptions extends Omit<TunnelsOptions, 'onEvent'> {
  onEvent?(event: ForwardEvent): void;
}

export interface ForwarderSnapshot {
  host: string;
  link:
    | { state: 'connecting' }
    /** `since` and `retryAt` are by `performance.now()`. */
    | { state: 'up'; since: number }
    | { state: 'reconnecting'; reason: string; attempt: number; retryAt: number };
  roundTripMs?: number;
  /** How long the server has owed the answer to a ping. */
  silentMs: number;
  reconnects: number;
  tunnels: TunnelSnapshot[];
}

/** Tunnels to one host that mend themselves: `start`, then `keepUp`, and in any case `close`. */
export class Forwarder extends Tunnels {
  private readonly report: (event: ForwardEvent) => void;
  private readonly closing = new AbortController();
  private connection?: Connection;
  private link: ForwarderSnapshot['link'] = { state: 'connecting' };
  private attempt = 0;
  private reconnects = 0;

  constructor(
    private readonly host: Host,
    forwards: Forward[],
    options: ForwarderOptions = {},
  ) {
    super({ holdMs: HOLD_MS, ...options });
    this.report = options.onEvent ?? ignore;
    for (const forward of forwards) this.declare(forward);
  }

  status(): ForwarderSnapshot {
    const { roundTripMs, silentMs } = this.uplink;
    const { link, reconnects } = this;
    return { host: this.host.name, link, roundTripMs, silentMs, reconnects, tunnels: this.snapshot() };
  }

  /**
   * Resolves once every port listens. Local ports come first, so that nobody types a password in vain.
   * `beforeReady` is the last step that can fail the start.
   */
  async start(signal: AbortSignal, beforeReady?: () => void): Promise<TunnelInfo[]> {
    try {
      for (const tunnel of this.listening) if (!tunnel.remote) await abortable(tunnel.listenHere(), signal);
      const connection = await this.connect(signal);
      await abortable(Promise.all(this.remoteTunnels.map((tunnel) => tunnel.listenThere(connection))), signal);
      beforeReady?.();
      return this.announce();
    } catch (error) {
      this.close();
      throw error instanceof ConnectionLostError ? new ConnectError(error.message, { cause: error }) : error;
    }
  }

  /** Reconnects after each drop. Resolves after `close`, and rejects when the host's key or the login is refused. */
  async keepUp(): Promise<void> {
    const { signal } = this.closing;
    try {
      while (this.connection) {
        const began = performance.now();
        const loss = await abortable(this.connection.closed, signal);
        if (performance.now() - began > SETTLED_MS) this.attempt = 0;
        const connection = await this.reconnect(loss ?? 'the connection was closed', signal);
        this.reconnects++;
        this.restore(connection).catch(() => connection.close());
      }
    } catch (error) {
      if (!signal.aborted) throw error;
    }
  }

  /** Waits for what clients have sent to arrive. Resolves to false if the time ran out with some of it still here. */
  async drain(signal: AbortSignal, longestMs = LONGEST_DRAIN_MS): Promise<boolean> {
    const end = performance.now() + longestMs;
    const progress = (): number => this.snapshot().reduce((sum, { sent, total }) => sum + sent + total, 0);
    const waiting = (): boolean => this.clients.some(({ heldUp, finishing }) => heldUp || finishing);
    // One turn of the event loop accepts a client that has only just connected.
    await sleep(1);
    const idle = this.idle().then(() => true);
    while (performance.now() < end) {
      const wasWaiting = waiting();
      const before = progress();
      const quietMs = DRAIN_QUIET_MS + 4 * (this.uplink.roundTripMs ?? 0);
      if (await Promise.race([idle, sleep(quietMs, signal)])) return true;
      if (!wasWaiting && !waiting() && before === progress()) return true;
    }
    return !this.clients.some(({ heldUp }) => heldUp);
  }

  override close(): void {
    this.closing.abort();
    super.close();
    this.connection?.close();
  }

  private get remoteTunnels(): Tunnel[] {
    return [...this.listening].filter(({ remote }) => remote);
  }

  private async connect(signal: AbortSignal): Promise<Connection> {
    const connection = await this.host.connect({ signal });
    if (signal.aborted) connection.close();
    signal.throwIfAborted();
    this.connection = connection;
    this.link = { state: 'up', since: performance.now() };
    this.attach(connection);
    this.report({ type: 'connected', host: this.host.name, transport: connection.transport });
    return connection;
  }

  private async reconnect(loss: unknown, signal: AbortSignal): Promise<Connection> {
    for (let failure = loss, attempt = 1; ; attempt++) {
      signal.throwIfAborted();
      const delayMs = Math.round(backOffMs(++this.attempt, FIRST_PAUSE_MS, LONGEST_PAUSE_MS));
      const reason = describeCause(failure);
      this.link = { state: 'reconnecting', reason, attempt, retryAt: performance.now() + delayMs };
      this.report({ type: 'reconnecting', host: this.host.name, reason, attempt, delayMs });
      await sleep(delayMs, signal);
      try {
        return await this.connect(signal);
      } catch (error) {
        if (error instanceof LoginError) throw error;
        failure = error;
      }
    }
  }

  private async restore(connection: Connection): Promise<void> {
    await Promise.all(this.remoteTunnels.map((tunnel) => this.askUntilGranted(tunnel, connection)));
    if (this.uplink.connection === connection) this.announce();
  }

  /** The server holds a port until it notices that the old connection is dead, which can take it a long time. */
  private async askUntilGranted(tunnel: Tunnel, connection: Connection): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await tunnel.listenThere(connection);
      } catch (error) {
        if (!(error instanceof RequestRefusedError)) throw error;
      }
      await sleep(backOffMs(attempt, FIRST_PAUSE_MS, LONGEST_ASKING_PAUSE_MS), this.closing.signal);
    }
  }

  private announce(): TunnelInfo[] {
    const tunnels = Array.from(this.listening, (tunnel) => tunnel.info());
    this.report({ type: 'ready', tunnels });
    return tunnels;
  }
}
