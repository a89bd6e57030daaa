import { setMaxListeners } from 'node:events';
import { abortable, backOffMs, deferred, ignore, sleep } from '../base/async.js';
import { ConnectError, ConnectionLostError, describeCause, LoginError, toError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { formatCount } from '../base/units.js';
import type { ConnectOptions, Host } from '../ssh/host.js';
import { Carrier, type Lane, type SftpConnection } from './carrier.js';

import type { LinkStatus } from './link.js';
import { GaveUpError } from './retry.js';

/** A Host, or anything else that leads to an SFTP server. */
export interface SftpHost extends Pick<Host, 'name' | 'id' | 'repeatable'> {
  connect(options?: ConnectOptions): Promise<SftpConnection>;
}

export type PoolEvent =
  { type: 'reconnecting'; attempt: number; delayMs: number; reason: string } | { type: 'reconnected' };

export interface PoolOptions {
  /** Tries in a row to get a lost connection back. */
  retries?: number;
  /** The subsystem's name or, with a slash, the server's command. */
  server?: string;
}

export const DEFAULT_RETRIES = 8;
/** After a refusal (MaxStartups, a limit on logins), how long to carry on with fewer. */
const REFUSAL_PAUSE_MS = 30_000;
/** A link that has lasted this long since the last login has shown that it works. */
const STEADY_MS = 60_000;

/** The connections to one host. It gets the last one back when it is lost, once somebody needs it. */
export class Pool {
  readonly carriers = new Set<Carrier>();
  /** When each login began. */
  readonly logins: number[] = [];
  opening = 0;
  /** Of a new connection. A session that is asked for later has to wait behind the data, in TCP's slow start. */
  lanesAtStart = 1;
  /** Called when a lane has come or gone. */
  onChange: () => void = ignore;

  private readonly listeners = new Set<(event: PoolEvent) => void>();
  private readonly closing = new AbortController();
  private recovery?: Promise<void>;
  private waiting?: { attempt: number; at: number; reason: string };
  private lastLoss?: Error;
  private failedTries = 0;
  private refusedAt = -Infinity;

  constructor(
    readonly host: SftpHost,
    private readonly options: PoolOptions,
  ) {
    setMaxListeners(0, this.closing.signal);
  }

  get mayGrow(): boolean {
    return this.host.repeatable && this.carriers.size > 0 && performance.now() - this.refusedAt > REFUSAL_PAUSE_MS;
  }

  get reconnect(): LinkStatus['reconnect'] {
    return (
      this.waiting && {
        attempt: this.waiting.attempt,
        reason: this.waiting.reason,
        inMs: Math.max(0, this.waiting.at - performance.now()),
      }
    );
  }

  /** The lanes that take new work. */
  lanes(): Lane[] {
    const lanes: Lane[] = [];
    for (const carrier of this.carriers) if (!carrier.retiring) lanes.push(...carrier.lanes);
    return lanes;
  }

  subscribe(listener: (event: PoolEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /**
   * Starts SFTP on the first connection, and meanwhile logs in until there are `connections`. If it fails, the pool
   * is closed, but that connection is still the caller's.
   */
  async start(first: SftpConnection, connections: number, signal?: AbortSignal): Promise<void> {
    this.logins.push(performance.now());
    this.opening++;
    const adopting = this.adopt(first).finally(() => this.opening--);
    if (this.host.repeatable) while (this.opening < connections) this.grow();
    try {
      await abortable(adopting, signal);
    } catch (error) {
      this.close();
      throw error;
    }
    this.onChange();
  }

  private async adopt(connection: SftpConnection): Promise<void> {
    const laneClosed = deferred<Error>();
    const carrier = new Carrier(connection, this.host.name, this.options.server ?? 'sftp', laneClosed.resolve);
    const starting = carrier.addLane();
    if (this.lanesAtStart > 1) carrier.widen(this.lanesAtStart, () => this.onChange());
    await abortable(starting, this.closing.signal);

    this.carriers.add(carrier);
    // Only now, or a session that ended before the first had started would go unnoticed.
    for (const end of [connection.closed, laneClosed.promise]) void end.then((reason) => this.drop(carrier, reason));
  }

  grow(): void {
    this.opening++;
    this.logIn(true)
      .catch(() => {
        this.refusedAt = performance.now();
      })
      .finally(() => {
        this.opening--;
        this.onChange();
      });
  }

  /** The link has carried data, so the next loss gets a full set of tries. */
  progressed(): void {
    this.failedTries = 0;
  }

  /** Resolves once there is a lane. */
  async ready(): Promise<void> {
    this.closing.signal.throwIfAborted();
    if (this.carriers.size > 0) return;
    this.recovery ??= this.getBack().finally(() => {
      this.recovery = this.waiting = undefined;
    });
    await this.recovery;
  }

  drop(carrier: Carrier, reason?: Error): void {
    if (!this.carriers.delete(carrier)) return;
    this.lastLoss = reason;
    if (performance.now() - (this.logins.at(-1) ?? 0) > STEADY_MS) this.progressed();
    carrier.close(reason);
    if (this.lanes().length === 0) for (const other of this.carriers) other.retiring = false;
    this.onChange();
  }

  close(): void {
    const reason = new GaveUpError(`connection to ${quoted(this.host.name)} lost: closed`);
    this.closing.abort(reason);
    for (const carrier of this.carriers) this.drop(carrier, reason);
  }

  private async logIn(extra: boolean): Promise<void> {
    this.logins.push(performance.now());
    const connection = await this.host.connect({ signal: this.closing.signal, extra });
    await this.adopt(connection).catch((error: unknown) => {
      connection.close();
      throw error;
    });
  }

  private async getBack(): Promise<void> {
    const { retries = DEFAULT_RETRIES } = this.options;
    const loss = this.lastLoss ?? new ConnectionLostError(`connection to ${quoted(this.host.name)} lost`);
    let failure = loss;
    while (this.failedTries < retries) {
      const attempt = ++this.failedTries;
      const delayMs = attempt === 1 ? 0 : Math.round(backOffMs(attempt - 1));
      const reason = describeCause(failure);
      this.waiting = { attempt, at: performance.now() + delayMs, reason };
      this.emit({ type: 'reconnecting', attempt, delayMs, reason });
      await sleep(delayMs, this.closing.signal);
      try {
        if (this.carriers.size === 0) await this.logIn(false);
        this.onChange();
        return this.emit({ type: 'reconnected' });
      } catch (error) {
        this.closing.signal.throwIfAborted();
        failure = toError(error);
        if (error instanceof LoginError || !(error instanceof ConnectError || error instanceof ConnectionLostError))
          break;
      }
    }
    // Whoever asks after this, such as the next command of a shell, starts afresh.
    this.failedTries = 0;
    if (failure instanceof LoginError) throw failure;
    const tried =
      failure === loss
        ? ''
        : `; ${formatCount(this.waiting?.attempt ?? 0, 'try', 'tries')} to get it back ended with: ${failure.message}`;
    throw new GaveUpError(loss.message + tried, { cause: failure });
  }

  private emit(event: PoolEvent): void {
    for (const listener of this.listeners) listener(event);
  }
}
