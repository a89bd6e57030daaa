// What the library's calls have in common.
import { abortable, ignore } from '../core/base/async.js';
import { TshError, UsageError } from '../core/base/errors.js';
import type { Destination, Host, LoginOptions } from '../core/ssh/host.js';
import { PATIENCE } from '../core/ssh/patience.js';
import { resolveHost } from '../core/ssh/resolve.js';

export function hostFor(destination: string | Destination, login: LoginOptions = {}): Promise<Host> {
  return resolveHost(destination, { ...login, fallbackOptions: PATIENCE });
}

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

export function checkCount(name: string, value: number, most = Number.MAX_SAFE_INTEGER): void {
  if (!Number.isInteger(value) || value < 0 || value > most)
    throw new UsageError(`${name} takes a whole number from 0 to ${most}, not ${value}`);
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
