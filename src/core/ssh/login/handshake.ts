import { abortable, ignore } from '../../base/async.js';
import { RequestRefusedError } from '../../base/errors.js';
import { printable, quoted } from '../../base/text.js';
import { BuiltinConnection } from '../builtin/connection.js';
import { forwardedAgentSocket, sessionEnvironment } from '../config/config.js';
import type { Connection, SessionOptions } from '../connection.js';
import type { Attempt } from './attempt.js';
import { authenticate } from './authenticate.js';
import { Dialogue, Hangup } from './dialogue.js';
import type { HostTrust } from './host-trust.js';
import { Keyring } from './identities.js';
import { algorithmsToOffer, explainMismatch } from './negotiation.js';
import { learnHostKeys } from './other-host-keys.js';
import { type Route, unreachable } from './route.js';

export interface HandshakeEvents {
  keysExchanged(): void;
  /** Must abort the attempt's signal with this reason. */
  hungUp(why: Error): void;
}

/** Turns an open route into a connection: key exchange, the check of the host's key, and authentication. */
export async function shakeHands(
  attempt: Attempt,
  route: Route,
  trust: HostTrust,
  events: HandshakeEvents,
): Promise<Connection> {
  const { config, env, signal, trail } = attempt;
  const algorithms = algorithmsToOffer(attempt, trust.algorithms);
  const dialogue = new Dialogue(route.socket, config.user, algorithms, events.hungUp);
  const keyring = new Keyring(attempt);
  let exchanged = false;
  try {
    // The keys are found while the server works on the key exchange.
    const offers = dialogue.greeted.then(() => keyring.offers());
    offers.catch(ignore);
    const proof = await abortable(dialogue.keysExchanged, signal);
    exchanged = true;
    events.keysExchanged();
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
    if (trust.mayLearn) {
      Promise.resolve(dialogue.announcedHostKeys ?? connection.announcedHostKeys())
        .then((keys) => learnHostKeys(keys, trust, proof.sessionId, connection.request.bind(connection)))
        .catch(ignore);
    }
    return trusted ? connection : withoutForwarding(connection, config.name);
  } catch (error) {
    if (!(error instanceof Hangup)) throw error;
    const mismatch = exchanged ? undefined : explainMismatch(attempt, algorithms, dialogue.greeting);
    throw mismatch ?? unreachable(config, (await route.explainEnd?.()) ?? describeHangup(error, dialogue.greeting));
  } finally {
    keyring.close();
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
