import { abortable, ignore, sleep, timerMs } from '../../base/async.js';
import { ConnectError, LoginError } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { Connection } from '../connection.js';
import type { Host } from '../host.js';
import { type Attempt, WrongGuess } from './attempt.js';
import { HostTrust } from './host-trust.js';
import { openRoute, type Route, unreachable } from './route.js';

/** Where ssh, with no ConnectTimeout, would wait on a silent server for ever. A ProxyCommand may wait for a person. */
const DEFAULT_CONNECT_SECONDS = 60;
const PAUSE_BETWEEN_ATTEMPTS_MS = 1000;

/** `attemptWith` makes an attempt whose prompts and waits end with the given signal. */
export async function logIn(
  attemptWith: (signal: AbortSignal) => Attempt,
  jump: Host | undefined,
  signal: AbortSignal | undefined,
): Promise<Connection> {
  for (let failures = 0; ; ) {
    signal?.throwIfAborted();
    const controller = new AbortController();
    const attempt = attemptWith(controller.signal);
    const stop = (): void => controller.abort(signal?.reason);
    signal?.addEventListener('abort', stop);
    try {
      return await logInOnce(attempt, jump, (reason) => controller.abort(reason));
    } catch (error) {
      controller.abort(error);
      if (error instanceof WrongGuess) {
        attempt.report('debug', 'starting again, to ask the server what it wants before sending a key');
        attempt.trail.askFirst = true;
        continue;
      }
      const mayPass = error instanceof ConnectError && !(error instanceof LoginError);
      if (!mayPass || attempt.extra || ++failures >= attempt.config.connectionAttempts) throw error;
      attempt.report('debug', error.message);
      await sleep(PAUSE_BETWEEN_ATTEMPTS_MS, signal);
    } finally {
      signal?.removeEventListener('abort', stop);
    }
  }
}

async function logInOnce(attempt: Attempt, jump: Host | undefined, abort: (why: Error) => void): Promise<Connection> {
  const { config, signal } = attempt;
  const limitMs = timerMs(config.connectTimeout || (config.proxyCommand ? 0 : DEFAULT_CONNECT_SECONDS));
  let clock: NodeJS.Timeout | undefined;
  const stopClock = (): void => clearTimeout(clock);
  const startClock = (): void => {
    if (limitMs > 0)
      clock = setTimeout(() => abort(unreachable(config, `no answer in ${formatDuration(limitMs)}`)), limitMs);
  };
  const trust = new HostTrust(attempt);
  const opening = openRoute(attempt, jump, startClock);
  // Loading ssh2 takes about as long as a round trip, so it is done while TCP makes its first.
  const loading = import('./handshake.js');
  loading.catch(ignore);
  let route: Route | undefined;
  try {
    route = await opening;
    const { shakeHands } = await abortable(loading, signal);
    return await shakeHands(attempt, route, trust, { keysExchanged: stopClock, hungUp: abort });
  } catch (error) {
    route?.socket.destroy();
    throw error;
  } finally {
    stopClock();
  }
}
