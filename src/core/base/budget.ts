import { Queue } from './queue.js';

/** Shares out a limited amount (bytes, slots) in the order it is asked for. The limit may move. */
export class Budget {
  used = 0;
  private readonly waiters = new Queue<{ amount: number; admit(): void }>();

  constructor(private readonly limit: () => number) {}

  get waiting(): number {
    return this.waiters.length;
  }

  /** Resolves once `amount` fits. An amount above the whole limit is let through alone. */
  take(amount = 1): Promise<void> {
    return new Promise((admit) => {
      this.waiters.push({ amount, admit });
      this.admit();
    });
  }

  give(amount = 1): void {
    this.used -= amount;
    this.admit();
  }

  async run<T>(work: () => Promise<T>, amount = 1): Promise<T> {
    await this.take(amount);
    try {
      return await work();
    } finally {
      this.give(amount);
    }
  }

  private admit(): void {
    for (let next = this.waiters.peek(); next; next = this.waiters.peek()) {
      if (this.used > 0 && this.used + next.amount > this.limit()) return;
      this.used += next.amount;
      this.waiters.shift();
      next.admit();
    }
  }
}
