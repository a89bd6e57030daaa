import { ignore } from '../base/async.js';
import { ConnectionLostError, TshError } from '../base/errors.js';
import type { Channel, Connection, Endpoint } from '../ssh/connection.js';

/** The first answers after a login are slow, because the server is still setting up. */
const FIRST_PINGS = 3;
const MOST_HELD = 1024;

/** The connection that the tunnels use at present, if there is one, and the clients that wait for the next. */
export class Uplink {
  connection?: Connection;
  roundTripMs?: number;
  leastRoundTripMs?: number;
  private pingSentAt?: number;
  private readonly held = new Set<(connection?: Connection) => void>();

  constructor(private holdMs: number) {}

  /** How long the server has owed the answer to a ping. */
  get silentMs(): number {
    return this.pingSentAt === undefined ? 0 : performance.now() - this.pingSentAt;
  }

  attach(connection: Connection): void {
    this.detach(this.connection);
    this.connection = connection;
    void connection.closed.then(() => this.detach(connection));
    void this.ping(FIRST_PINGS);
    for (const release of this.held) release(connection);
  }

  /** A client has sent nothing through a channel that never opened, so it can safely try the next connection. */
  async dial(target: Endpoint, origin: Endpoint | undefined): Promise<Channel> {
    let giveUpAt: number | undefined;
    for (;;) {
      let { connection } = this;
      if (!connection) {
        giveUpAt ??= performance.now() + this.holdMs;
        connection = await this.nextConnection(giveUpAt - performance.now());
      }
      if (!connection) throw new TshError('there is no connection to the server');
      try {
        return await connection.dial(target, origin);
      } catch (error) {
        if (!(error instanceof ConnectionLostError)) throw error;
        this.detach(connection);
      }
    }
  }

  /** Does nothing while an earlier ping is unanswered. */
  async ping(times = 1): Promise<void> {
    const { connection } = this;
    for (let left = times; left > 0 && connection?.ping && this.pingSentAt === undefined; left--) {
      this.pingSentAt = performance.now();
      const ms = await connection.ping().catch(ignore);
      if (this.connection !== connection) return;
      this.pingSentAt = undefined;
      this.roundTripMs = ms;
      if (ms !== undefined) this.leastRoundTripMs = Math.min(ms, this.leastRoundTripMs ?? ms);
    }
  }

  close(): void {
    this.holdMs = 0;
    this.detach(this.connection);
    for (const release of this.held) release();
  }

  private detach(lost: Connection | undefined): void {
    if (this.connection !== lost) return;
    this.connection = this.roundTripMs = this.leastRoundTripMs = this.pingSentAt = undefined;
  }

  private async nextConnection(waitMs: number): Promise<Connection | undefined> {
    if (waitMs <= 0 || this.held.size >= MOST_HELD) return undefined;
    return new Promise((resolve) => {
      const release = (connection?: Connection): void => {
        clearTimeout(timer);
        this.held.delete(release);
        resolve(connection);
      };
      const timer = setTimeout(release, waitMs);
      this.held.add(release);
    });
  }
}
