import { abortable, ignore } from '../../base/async.js';
import { RequestRefusedError } from '../../base/errors.js';
import { printable, quoted } from '../../base/text.js';
import { formatDuration } from '../../base/units.js';
import { BuiltinConnection } from '../builtin/connection.js';
import { timerMs } from '../builtin/ssh2-internals.js';
import { forwardedAgentSocket, sessionEnvironment } from '../config/config.js';
import type { Connection, SessionOptions } from '../connection.js';
import type { Host } from '../host.js';
import type { Attempt } from './attempt.js';
import { authenticate } from './authenticate.js';
import { WrongGuess } from './conversation.js';
import { Dialogue, Hangup } from './dialogue.js';
import { HostTrust } from './host-trust.js';
import { Keyring } from './identities.js';
import { algorithmsToOffer, explainMismatch } from './negotiation.js';
import { openRoute, type Route, unreachable } from './route.js';

/** For a direct connection with no ConnectTimeout, where ssh would wait on a silent server for ever. */
const DEFAULT_CONNECT_SECONDS = 60;

/** `attemptWith` makes an attempt whose prompts and waits end with the given signal. */
export async function logIn(
  attemptWith: (signal: AbortSignal) => Attempt,
  jump: Host | undefined,
  signal: AbortSignal | undefined,
): Promise<Connection> {
  for (;;) {
    signal?.throwIfAborted();
    const controller = new AbortController();
    const attempt = attemptWith(controller.signal);
    const stop = (): void => controller.abort(signal?.reason);
    signal?.addEventListener('abort', stop);
    try {
      return await logInOnce(attempt, jump, (reason) => controller.abort(reason));
    } catch (error) {
      controller.abort(error);
      if (!(error instanceof WrongGuess)) throw error;
      attempt.report('debug', 'starting again, to ask the server what it wants before sending a key');
      attempt.trail.askFirst = true;
    } finally {
      signal?.removeEventListener('abort', stop);
    }
  }
}

async function logInOnce(attempt: Attempt, jump: Host | undefined, abort: (why: Error) => void): Promise<Connection> {
  const { config, env, signal, trail } = attempt;
  const trust = new HostTrust(attempt);
  const algorithms = algorithmsToOffer(attempt, trust.algorithms);
  const keyring = new Keyring(attempt);
  const limitMs = timerMs(config.connectTimeout || (config.proxyCommand ? 0 : DEFAULT_CONNECT_SECONDS));
  let clock: NodeJS.Timeout | undefined;
  const startClock = (): void => {
    clearTimeout(clock);
    const timedOut = (): void => abort(unreachable(config, `no answer in ${formatDuration(limitMs)}`));
    if (limitMs > 0) clock = setTimeout(timedOut, limitMs);
  };
  let route: Route | undefined;
  let dialogue: Dialogue | undefined;
  let exchanged = false;
  try {
    route = await openRoute(attempt, jump, startClock);
    dialogue = new Dialogue(route.socket, config.user, algorithms, abort);
    // The keys are found while the server works on the key exchange.
    const offers = keyring.offers();
    offers.catch(ignore);
    const proof = await abortable(dialogue.keysExchanged, signal);
    exchanged = true;
    clearTimeout(clock);
    const { kex, cs } = proof.negotiated;
    attempt.report('debug', `key exchange ${kex}, cipher ${cs.cipher}, compression ${cs.compress}`);

    const trusted = await trust.check(proof.hostKey, route.address);
    if (trusted) trail.hostKey = proof.hostKey;
    const credentials = { offers: await offers, notes: keyring.problems, maySendSecrets: trusted };
    await authenticate(attempt, dialogue, proof, credentials);
    trail.address = route.address;
    dialogue.finish();
    const connection = new BuiltinConnection(dialogue.client, route.socket, {
      ...config,
      sessionBinding: proof,
      sessionEnv: sessionEnvironment(config, env),
      agentPath: trusted ? forwardedAgentSocket(config, env) : undefined,
    });
    return trusted ? connection : withoutForwarding(connection, config.name);
  } catch (error) {
    if (!(error instanceof Hangup) || !dialogue) throw error;
    const mismatch = exchanged ? undefined : explainMismatch(attempt, algorithms, dialogue.greeting);
    throw mismatch ?? unreachable(config, (await route?.explainEnd?.()) ?? describeHangup(error, dialogue.greeting));
  } finally {
    clearTimeout(clock);
    keyring.close();
    if (!dialogue?.finished) route?.socket.destroy();
  }
}

/** A server that is too busy, or is no SSH server, may say so in place of its version. */
function describeHangup({ message }: Hangup, greeting: Buffer): string {
  const said = greeting.toString('utf8', 0, 200).trim().split(/\r?\n/)[0];
  return said && !greeting.includes('SSH-') ? `it answered ${quoted(said)}, and not with SSH` : printable(message);
}

/** What ssh leaves of a connection whose host key has changed. */
function withoutForwarding(connection: Connection, name: string): Connection {
  const refuse = (): Promise<never> =>
    Promise.reject(new RequestRefusedError(`forward through ${quoted(name)}: its host key has changed`));
  const plain = (options?: SessionOptions): SessionOptions => ({ ...options, x11: undefined });
  return {
    transport: connection.transport,
    closed: connection.closed,
    exec: (command, options) => connection.exec(command, plain(options)),
    shell: (options) => connection.shell(plain(options)),
    subsystem: (subsystem, options) => connection.subsystem(subsystem, plain(options)),
    dial: refuse,
    listen: refuse,
    ping: connection.ping?.bind(connection),
    close: () => connection.close(),
  };
}
