import { ConnectionLostError } from '../base/errors.js';

/** One request that is in flight at this many drops is probably their cause. */
const MOST_REPEATS = 30;

/** The connection was lost, and the tries to get it back are used up. */
export class GaveUpError extends ConnectionLostError {}

/** Whether asking again makes sense: the next request waits for the connection to come back. */
export function isPassingLoss(error: unknown): boolean {
  return error instanceof ConnectionLostError && !(error instanceof GaveUpError);
}

/** Repeats `operation` after each drop. `again` tells it that an earlier try may have had its effect. */
export async function retrying<T>(operation: (again: boolean) => Promise<T>): Promise<T> {
  for (let repeats = 0; ; repeats++) {
    try {
      return await operation(repeats > 0);
    } catch (error) {
      if (!isPassingLoss(error) || repeats === MOST_REPEATS) throw error;
    }
  }
}
