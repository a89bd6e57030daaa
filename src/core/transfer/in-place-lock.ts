import { join } from 'node:path';
import { backOffMs, ignore, sleep } from '../base/async.js';
import { Claim } from './claims.js';

/**
 * With no part file to keep two copies apart, those on this machine take turns. Each announces itself and then
 * looks for others, so two cannot both miss each other. Returns the function that ends the turn.
 */
export async function lockInPlace(
  stateFolder: string,
  file: unknown,
  onWait: () => void,
  signal: AbortSignal,
): Promise<() => void> {
  const folder = join(stateFolder, 'locks');
  const key = Claim.keyFor(file);
  for (let attempt = 1; ; attempt++) {
    let claim: Claim;
    try {
      for (const other of Claim.all(folder)) if (other.key === key && other.takeOver()) other.delete();
      claim = Claim.create(folder, key, '');
    } catch {
      // Without a state folder there is nowhere to meet, and the copy matters more.
      return ignore;
    }
    const contested = Claim.all(folder).some((other) => other.key === key && other.token !== claim.token && other.held);
    if (!contested) return () => claim.delete();
    claim.delete();
    if (attempt === 3) onWait();
    await sleep(backOffMs(attempt, 50, 1000), signal);
  }
}
