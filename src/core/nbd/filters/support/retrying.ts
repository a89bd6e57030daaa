import { sleep } from '../../../base/async.js';
import { describeCause, errorCode } from '../../../base/errors.js';
import { formatDuration } from '../../../base/units.js';
import type { ClientContext } from '../../plugin.js';
import { LONGEST_WAIT_MS } from './params.js';
import type { Request } from './requests.js';

export interface RetryPolicy {
  retries: number;
  delayMs: number;
  /** What each wait is multiplied by. */
  growth: number;
  /** Whether an error is an answer, which asking again would not change. */
  isFinal?(error: unknown): boolean;
}

/** Tries `work` until it succeeds, the tries run out or the client goes. The last error is the one thrown. */
export async function retrying<T>(
  what: string,
  { retries, delayMs, growth, isFinal }: RetryPolicy,
  { log, signal }: ClientContext,
  work: () => Promise<T>,
): Promise<T> {
  for (let retry = 0; ; retry++) {
    try {
      return await work();
    } catch (error) {
      if (retry >= retries || signal.aborted || isFinal?.(error)) throw error;
      const waitMs = Math.min(LONGEST_WAIT_MS, delayMs * growth ** retry);
      log.warn(`${what}: ${describeCause(error)}; retry ${retry + 1} of ${retries} in ${formatDuration(waitMs)}`);
      await sleep(waitMs, signal).catch(() => Promise.reject(error));
    }
  }
}

export function refusesFastZero({ flags }: Request, error: unknown): boolean {
  return Boolean(flags.fast) && errorCode(error) === 'ENOTSUP';
}
