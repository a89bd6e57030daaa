import { abortable, deferred } from '../../../base/async.js';

// One TCP connection cannot fill a long link, so HTTP/2 gets a further one before its streams run out.
const STREAMS_BEFORE_ANOTHER = 4;
const WAIT_AFTER_REFUSAL_MS = 10_000;

export interface Pooled {
  /** How many requests it carries at once. */
  readonly capacity: number;
  readonly closed: boolean;
  close(): void;
}

/** The connection ended before any of the answer came, as one does that the server has found idle for too long. */
export class UnansweredError extends Error {}

interface Slot {
  server: string;
  /** Undefined while it is being opened. */
  connection?: Pooled;
  users: number;
}

/** At most `limit` connections, to all servers and for all clients together. */
export class ConnectionPool {
  private slots: Slot[] = [];
  private changed = deferred();
  private readonly refusedAt = new Map<string, number>();

  constructor(readonly limit: number) {}

  /** How many requests could be under way at once, by what the servers have shown so far. */
  get capacity(): number {
    return this.limit * Math.max(1, ...this.slots.map(({ connection }) => connection?.capacity ?? 1));
  }

  /** Runs `work` on a connection to `server`. It must be safe to repeat, because a kept connection may be dead. */
  async use<C extends Pooled, T>(
    server: string,
    open: () => Promise<C>,
    work: (connection: C) => Promise<T>,
    signal: AbortSignal,
  ): Promise<T> {
    for (let tries = 0; ; tries++) {
      const { slot, fresh } = await this.acquire(server, open, signal);
      try {
        return await work(slot.connection as C);
      } catch (error) {
        if (fresh || !(error instanceof UnansweredError) || tries > this.limit) throw error;
      } finally {
        slot.users--;
        this.announce();
      }
    }
  }

  close(): void {
    for (const { connection } of this.slots.splice(0)) connection?.close();
  }

  private async acquire(
    server: string,
    open: () => Promise<Pooled>,
    signal: AbortSignal,
  ): Promise<{ slot: Slot; fresh: boolean }> {
    for (;;) {
      signal.throwIfAborted();
      this.slots = this.slots.filter(({ connection, users }) => users > 0 || !connection?.closed);
      const [slot] = this.live(server)
        .filter(({ connection, users }) => users < (connection as Pooled).capacity)
        .sort((a, b) => a.users - b.users);
      if ((!slot || slot.users >= STREAMS_BEFORE_ANOTHER) && this.makeRoom(server)) {
        const opened = await this.open(server, open);
        if (opened) return { slot: opened, fresh: true };
      } else if (slot) {
        slot.users++;
        return { slot, fresh: false };
      } else {
        await abortable(this.changed.promise, signal);
      }
    }
  }

  private live(server: string): Slot[] {
    return this.slots.filter((slot) => slot.server === server && slot.connection?.closed === false);
  }

  private makeRoom(server: string): boolean {
    const sinceRefusal = performance.now() - (this.refusedAt.get(server) ?? -Infinity);
    if (sinceRefusal < WAIT_AFTER_REFUSAL_MS && this.live(server).length > 0) return false;
    if (this.slots.length < this.limit) return true;
    const idle = this.slots.findIndex((slot) => slot.users === 0 && slot.server !== server);
    if (idle >= 0) this.slots.splice(idle, 1)[0]?.connection?.close();
    return idle >= 0;
  }

  /** A server that takes only so many connections is no error while it holds one of ours: the result is undefined. */
  private async open(server: string, open: () => Promise<Pooled>): Promise<Slot | undefined> {
    const slot: Slot = { server, users: 1 };
    this.slots.push(slot);
    try {
      slot.connection = await open();
      return slot;
    } catch (error) {
      this.slots = this.slots.filter((other) => other !== slot);
      if (this.live(server).length === 0) throw error;
      this.refusedAt.set(server, performance.now());
      return undefined;
    } finally {
      this.announce();
    }
  }

  private announce(): void {
    this.changed.resolve();
    this.changed = deferred();
  }
}
