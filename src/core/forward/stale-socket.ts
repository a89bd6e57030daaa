import { RequestRefusedError } from '../base/errors.js';
import { shellQuote } from '../base/text.js';
import type { Connection } from '../ssh/connection.js';

/** An account that is only for tunnels may be forced to run something that never ends. */
const LONGEST_REMOVAL_MS = 5000;

/**
 * sshd leaves a forwarded socket's file behind when a connection ends, and by default will not bind over it.
 * Removes the file if it is a socket on which nobody listens, and returns whether it tried.
 */
export async function removeStaleSocket(connection: Connection, path: string): Promise<boolean> {
  try {
    (await connection.dial({ path })).destroy();
    return false;
  } catch (error) {
    if (!(error instanceof RequestRefusedError)) throw error;
  }
  try {
    const word = shellQuote(path.startsWith('/') ? path : `./${path}`);
    const session = await connection.exec(`test -S ${word} && rm -f ${word}`);
    session.end().resume().stderr.resume();
    const timer = setTimeout(() => session.destroy(), LONGEST_REMOVAL_MS);
    await session.exited.finally(() => clearTimeout(timer));
  } catch (error) {
    // An account that may only forward is not allowed a session.
    if (!(error instanceof RequestRefusedError)) throw error;
  }
  return true;
}
