import { type Attempt, NeedsOpenSsh } from './attempt.js';
import type { Identity } from './identity.js';

export async function tokenIdentities(
  attempt: Attempt,
  _uris: string[],
  _complain: (label: string, cause: string) => void,
): Promise<Identity[]> {
  throw new NeedsOpenSsh(attempt.config.name, 'PKCS#11');
}
