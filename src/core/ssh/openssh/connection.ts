import { basename } from 'node:path';
import { abortable } from '../../base/async.js';
import { LoginError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import type { Connection } from '../connection.js';
import type { ConnectOptions, OpenSshTarget } from '../host.js';
import { isInstalled } from '../transport-choice.js';
import { isAlive } from './control.js';
import { Launcher } from './launcher.js';
import { startOwnMaster } from './own-master.js';
import { PerSessionConnection } from './per-session.js';

/** Connects through the system's ssh: over the user's live master, else with a login of its own. */
export async function connectOpenSsh(
  target: OpenSshTarget,
  { signal, extra = false }: ConnectOptions = {},
): Promise<Connection> {
  const { controlPath } = target.config;
  if (!isInstalled(target.program, target.env)) throw new LoginError(`run ${quoted(target.program)}: no such program`);
  const launcher = await Launcher.create(target, extra);
  try {
    signal?.throwIfAborted();
    if (basename(target.program) !== 'ssh') return new PerSessionConnection(launcher);
    // An extra connection is there to carry more than one TCP connection can, so it never shares.
    if (controlPath && !extra && (await abortable(isAlive(controlPath), signal)))
      return new PerSessionConnection(launcher, controlPath);
    return await startOwnMaster(launcher, signal);
  } catch (error) {
    launcher.close();
    throw error;
  }
}
