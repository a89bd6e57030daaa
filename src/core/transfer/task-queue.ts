import { type Deferred, deferred } from '../base/async.js';
import { Queue } from '../base/queue.js';

/** Works through items, a limited number at once. Waiting items cost only their own memory. */
export class TaskQueue<T> {
  private readonly items = new Queue<T>();
  private running = 0;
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
    if (this.running < this.limit()) void this.work();
  }

  async drainTo(size: number): Promise<void> {
    while (this.size > size) {
      this.change ??= deferred();
      await this.change.promise;
    }
  }

  private async work(): Promise<void> {
    this.running++;
    while (this.items.length > 0) {
      await this.perform(this.items.shift() as T);
      this.changed();
    }
    this.running--;
    this.changed();
  }

  private changed(): void {
    this.change?.resolve();
    this.change = undefined;
  }
}
