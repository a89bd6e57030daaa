import { deferred } from '../../../base/async.js';

interface Claim {
  start: number;
  end: number;
  alone: boolean;
  ended: Promise<void>;
}

/** Runs work on overlapping ranges in the order it was asked for. Work that need not be alone may overlap. */
export class RangeLock {
  private readonly claims = new Set<Claim>();

  async hold<T>(start: number, end: number, alone: boolean, work: () => Promise<T>): Promise<T> {
    const earlier = [];
    for (const other of this.claims)
      if ((alone || other.alone) && other.start < end && start < other.end) earlier.push(other.ended);
    const { promise: ended, resolve } = deferred();
    const claim = { start, end, alone, ended };
    this.claims.add(claim);
    try {
      await Promise.all(earlier);
      return await work();
    } finally {
      this.claims.delete(claim);
      resolve();
    }
  }
}
