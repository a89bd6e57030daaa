import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

/** Where tsh keeps journals and history. A relative XDG_STATE_HOME is invalid by the XDG specification. */
export function stateFolder(env: NodeJS.ProcessEnv = process.env): string {
  const chosen = env.XDG_STATE_HOME;
  return join(chosen && isAbsolute(chosen) ? chosen : join(env.HOME || homedir(), '.local', 'state'), 'tsh');
}
