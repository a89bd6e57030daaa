export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  const parts = {} as Deferred<T>;
  parts.promise = new Promise<T>((resolve, reject) => {
    parts.resolve = resolve;
    parts.reject = reject;
  });
  return parts;
}

/** For a failure that is reported elsewhere or changes nothing: `promise.catch(ignore)`. */
export function ignore(): undefined {
  return undefined;
}

/** Like `.catch(ignore)`, for work that is not asynchronous. */
export function unlessThrown<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** Promise.all, but nothing is still at work on a lent buffer or under a lock when a failure is reported. */
export async function allEnded(work: Iterable<unknown>): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason;
}

/** Settles as `work` does, or rejects with the signal's reason as soon as it aborts. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout;
  const elapsed = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  return abortable(elapsed, signal).finally(() => clearTimeout(timer));
}

/** Node takes a longer delay than this for 1 ms. */
export function timerMs(seconds: number): number {
  return Math.min(seconds * 1000, 2 ** 31 - 1);
}

/** How long to wait before the nth try (from 1): doubling up to a cap, with jitter so that clients spread out. */
export function backOffMs(attempt: number, firstMs = 500, mostMs = 30_000): number {
  return Math.min(mostMs, firstMs * 2 ** (attempt - 1)) * (0.75 + Math.random() / 4);
}
