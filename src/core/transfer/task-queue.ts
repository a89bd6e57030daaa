import { type Deferred, deferred } from '../base/async.js';
import { Queue } from '../base/queue.js';

/** Starting hundreds in one turn would hold back the first one's requests, and with them TCP's slow start. */
const STARTS_A_TURN = 64;

/** Works through items, a limited number at once. Waiting items cost only their own memory. */
export class TaskQueue<T> {
  private readonly items = new Queue<T>();
  private running = 0;
  private startedThisTurn = 0;
  private change?: Deferred<void>;

  /** `perform` deals with its own failures. */
  constructor(
    private readonly limit: () => number,
    private readonly perform: (item: T) => Promise<void>,
  ) {}

  get size(): number {
    return this.items.length + this.running;
  }

  push(item: T): void {
    this.items.push(item);
    this.startWorkers();
  }

  async drainTo(size: number): Promise<void> {
    while (this.size > size) {
      this.change ??= deferred();
      await this.change.promise;
    }
  }

  private startWorkers(): void {
    while (this.startedThisTurn < STARTS_A_TURN && this.items.length > 0 && this.running < this.limit()) {
      if (this.startedThisTurn++ === 0) setImmediate(this.nextTurn);
      void this.work();
    }
  }

  private readonly nextTurn = (): void => {
    this.startedThisTurn = 0;
    this.startWorkers();
  };

  private async work(): Promise<void> {
    this.running++;
    while (this.items.length > 0) {
      await this.perform(this.items.shift() as T);
      this.changed();
      this.startWorkers();
    }
    this.running--;
    this.changed();
  }

  private changed(): void {
    this.change?.resolve();
    this.change = undefined;
  }
}
