import { existsSync } from 'node:fs';
import { exitStatusOf } from '../config/programs.js';
import type { SessionProof } from '../keys/agent.js';
import { type Attempt, NeedsOpenSsh, WrongGuess } from './attempt.js';
import { Conversation, Silence } from './conversation.js';
import { type Dialogue, Hangup } from './dialogue.js';
import type { Offer } from './identities.js';
import { keyboardInteractiveMethod, type Method, passwordMethod, publicKeyMethod } from './methods.js';

/** The DISCONNECT codes with which a server turns a user away (RFC 4253, section 11.1). sshd uses the first. */
const REFUSALS = [2, 14, 15];

export interface Credentials {
  offers: Offer[];
  /** Sentences for the hint of a failure. */
  notes: Set<string>;
  /** False for a host whose key has changed. */
  maySendSecrets: boolean;
}

/** Goes through the methods that both sides allow until the server is content. */
export async function authenticate(
  attempt: Attempt,
  dialogue: Dialogue,
  proof: SessionProof,
  credentials: Credentials,
): Promise<void> {
  const { trail } = attempt;
  const talk = new Conversation(attempt, dialogue);
  const workedBefore = ({ certificate, identity }: Offer): boolean =>
    trail.steps.some(({ key }) => key && (certificate ?? identity.key)?.blob.equals(key));
  const offers = credentials.offers.toSorted((a, b) => Number(workedBefore(b)) - Number(workedBefore(a)));
  const methods = usableMethods(talk, proof, { ...credentials, offers });
  const [first = ''] = methods.keys();
  try {
    // The first request goes out with the one for the service, and a key with the question of what the server
    // wants, which a second login need not ask at all. That saves up to three round trips.
    if (trail.askFirst) await talk.patiently(dialogue.serviceAccepted);
    const knowsTheWay = !trail.askFirst && trail.steps[0]?.method === first;
    if (!knowsTheWay) talk.probe();
    const guessesKey = !trail.askFirst && first === 'publickey' && offers[0]?.identity.key !== undefined;
    if (knowsTheWay || guessesKey) await methods.get(first)?.();
    if (knowsTheWay && !talk.accepted && !talk.wanted) talk.probe();
    await talk.awaitProbe();
    talk.onAGuess = false;
    await takeTurns(talk, methods, credentials.notes);
  } catch (error) {
    if (!(error instanceof Hangup)) throw error;
    // Once a server has taken such haste, only its own word counts as objecting to it.
    const objected = error.reason !== undefined || (trail.steps.length === 0 && !(error instanceof Silence));
    if (talk.onAGuess && objected && !trail.askFirst) throw new WrongGuess();
    throw REFUSALS.includes(error.reason ?? 0)
      ? talk.denial(error.message, hintsAfterHangup(talk, credentials))
      : error;
  }
  trail.steps = talk.steps;
  attempt.report('debug', `logged in with ${talk.steps.map(({ method }) => method).join(', then ')}`);
}

async function takeTurns(talk: Conversation, methods: Map<string, Method>, notes: Set<string>): Promise<void> {
  const spent = new Set<string>();
  for (let stage = 0; !talk.accepted; ) {
    if (stage !== talk.steps.length) spent.clear();
    stage = talk.steps.length;
    const [name, method] = [...methods].find(([name]) => talk.wanted?.includes(name) && !spent.has(name)) ?? [];
    if (!name || !method) throw talk.denial('permission denied', notes);
    if (!(await method())) spent.add(name);
  }
}

/** In the order of the last login, then of PreferredAuthentications. */
function usableMethods(talk: Conversation, proof: SessionProof, credentials: Credentials): Map<string, Method> {
  const { attempt } = talk;
  const { config, trail, mayHandOver } = attempt;
  const { offers, notes, maySendSecrets } = credentials;
  const mayAsk = maySendSecrets && !config.batchMode;
  const handOver = (feature: string, needed: () => Promise<boolean>): Method => {
    return async () => {
      if (mayHandOver && (await needed())) throw new NeedsOpenSsh(config.name, feature);
      return false;
    };
  };
  const all = new Map<string, Method | false>([
    ['publickey', config.pubkeyAuthentication !== 'no' && publicKeyMethod(talk, offers, proof, notes)],
    ['gssapi-with-mic', config.gssapiAuthentication && handOver('GSSAPI', () => hasKerberosTicket(attempt.env))],
    ['hostbased', config.hostbasedAuthentication && handOver('host-based authentication', async () => true)],
    ['keyboard-interactive', mayAsk && config.kbdInteractiveAuthentication && keyboardInteractiveMethod(talk, notes)],
    ['password', mayAsk && config.passwordAuthentication && passwordMethod(talk, notes)],
  ]);
  // Whoever delegates a ticket wants it at the far end, which a login by key would not bring about.
  const usual = [...(config.gssapiDelegateCredentials ? ['gssapi-with-mic'] : []), ...all.keys()];
  const order = [...trail.steps.map(({ method }) => method), ...(config.preferredAuthentications?.split(',') ?? usual)];
  const usable = new Map<string, Method>();
  for (const name of order) {
    const method = all.get(name);
    if (method) usable.set(name, method);
  }
  return usable;
}

async function hasKerberosTicket(env: NodeJS.ProcessEnv): Promise<boolean> {
  const status = await exitStatusOf('klist', ['-s'], env);
  if (status !== undefined) return status === 0;
  const cache = env.KRB5CCNAME?.replace(/^FILE:/, '') ?? `/tmp/krb5cc_${process.getuid?.()}`;
  return !cache.startsWith('/') || existsSync(cache);
}

function hintsAfterHangup(talk: Conversation, { notes }: Credentials): string[] {
  const option = talk.attempt.fromProgram ? 'identityFiles' : '-i';
  const manyKeys = (talk.tried.get('publickey')?.size ?? 0) > 1;
  return [...notes, ...(manyKeys ? [`The server allows only so many tries: name the right key with ${option}.`] : [])];
}
