// What the library's calls have in common.
import { abortable, ignore } from '../core/base/async.js';
import { TshError } from '../core/base/errors.js';

/** Opens something unless `signal` aborts first. What arrives too late is discarded. */
export async function opening<T>(
  open: () => Promise<T>,
  discard: (late: T) => unknown,
  signal: AbortSignal | undefined,
): Promise<T> {
  signal?.throwIfAborted();
  const opened = open();
  return abortable(opened, signal).catch((error: unknown) => {
    opened.then(discard).catch(ignore);
    throw error;
  });
}

/** What a program's listener throws is an uncaught exception, as with Node's own, and does not unwind tsh. */
export function asListener<A extends unknown[]>(listener: ((...args: A) => void) | undefined): (...args: A) => void {
  return (...args) => {
    try {
      listener?.(...args);
    } catch (error) {
      // Not nextTick, which would throw inside the socket's read and leave it with the wrong buffer.
      setImmediate(() => {
        throw error;
      });
    }
  };
}

/** Runs `work` with a listener and a signal that stand for the program's. What the listener throws aborts the signal. */
export async function stoppedBy<A extends unknown[], T>(
  listener: ((...args: A) => void) | undefined,
  signal: AbortSignal | undefined,
  work: (tell: (...args: A) => void, signal: AbortSignal) => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted();
  const stopping = new AbortController();
  const stop = (): void => stopping.abort(signal?.reason);
  let thrown: { error: unknown } | undefined;
  const tell = (...args: A): void => {
    try {
      listener?.(...args);
    } catch (error) {
      thrown ??= { error };
      stopping.abort(error);
    }
  };
  signal?.addEventListener('abort', stop);
  const result = await work(tell, stopping.signal).finally(() => signal?.removeEventListener('abort', stop));
  if (thrown) throw thrown.error;
  return result;
}

/** All of `pieces` as one buffer. `operation` begins the error for more than `maxBytes`. */
export async function collect(pieces: AsyncIterable<Buffer>, maxBytes: number, operation: string): Promise<Buffer> {
  const kept: Buffer[] = [];
  let length = 0;
  for await (const piece of pieces) {
    length += piece.length;
    if (length > maxBytes)
      throw new TshError(`${operation}: more than ${maxBytes} bytes`, { hint: 'Raise maxBytes, or use a stream.' });
    kept.push(piece);
  }
  return Buffer.concat(kept, length);
}
