import { abortable } from '../../base/async.js';
import { printable, printableLines } from '../../base/text.js';
import type { SessionProof } from '../keys/agent.js';
import { type PublicKey, signatureAlgorithms, uncertified } from '../keys/public-key.js';
import { type Attempt, askHidden } from './attempt.js';
import type { Conversation } from './conversation.js';
import type { Offer } from './identities.js';
import { UnusableKey } from './identity.js';

const MOST_QUESTIONS = 100;

/** Makes one more try, and returns false if it has none left. */
export type Method = () => Promise<boolean>;

/** RFC 4252, section 7. `notes` collects why keys were passed over. */
export function publicKeyMethod(talk: Conversation, offers: Offer[], proof: SessionProof, notes: Set<string>): Method {
  const taken = new Set<Offer>();
  let untried = [...offers];
  let stage = 0;
  return async () => {
    // After a partial success the server may want a key that it had no use for before.
    if (stage !== talk.steps.length) untried = offers.filter((offer) => !taken.has(offer));
    stage = talk.steps.length;
    const offer = untried.shift();
    if (!offer) return false;
    try {
      await offerKey(talk, offer, proof);
      if (talk.steps.length > stage) taken.add(offer);
    } catch (error) {
      if (!(error instanceof UnusableKey)) throw error;
      talk.attempt.report('debug', `passing over ${offer.label}: ${error.message}`);
      notes.add(`The key ${offer.label} was passed over: ${error.message}.`);
    }
    return true;
  };
}

async function offerKey(
  talk: Conversation,
  { identity, certificate, label }: Offer,
  proof: SessionProof,
): Promise<void> {
  const { attempt, dialogue } = talk;
  const key = certificate ?? identity.key ?? (await identity.unlock());
  const algorithm = await chooseAlgorithm(talk, key);
  const step = { method: 'publickey', key: key.blob };
  attempt.report('debug', `offering ${label} (${algorithm})`);
  if (!identity.ready && (await talk.request(step, [false, algorithm, key.blob], label)).type !== 'key-ok') return;
  if (!(await identity.unlock()).plain.equals(key.plain)) throw new UnusableKey('it is for another key');
  const fields = [true, algorithm, key.blob];
  const signing = identity.sign(dialogue.dataToSign(step.method, fields), uncertified(algorithm), proof);
  await talk.request(step, [...fields, await abortable(signing, attempt.signal)], label);
}

async function chooseAlgorithm(talk: Conversation, key: PublicKey): Promise<string> {
  const { pubkeyAcceptedAlgorithms, requiredRSASize } = talk.attempt.config;
  if ((key.rsaBits ?? Infinity) < requiredRSASize) throw new UnusableKey('it is shorter than RequiredRSASize');
  const allowed = pubkeyAcceptedAlgorithms.filter((name) => signatureAlgorithms(key).includes(name));
  const [first] = allowed;
  if (!first) throw new UnusableKey(`${key.type} is not in PubkeyAcceptedAlgorithms`);
  if (key.family !== 'RSA') return first;
  if (!talk.dialogue.signatureAlgorithms) await talk.patiently(talk.dialogue.serviceAccepted);
  // A server that names no algorithms is probably from before RSA had SHA-2.
  const theirs = talk.dialogue.signatureAlgorithms;
  const shared = allowed.find((name) => (theirs ?? ['ssh-rsa']).includes(uncertified(name)));
  if (shared || !theirs) return shared ?? first;
  throw new UnusableKey('the server takes none of its algorithms in PubkeyAcceptedAlgorithms');
}

/** RFC 4252, section 8. */
export function passwordMethod(talk: Conversation, notes: Set<string>): Method {
  const { attempt } = talk;
  const { user, hostKeyAlias, hostName, numberOfPasswordPrompts } = attempt.config;
  const account = printable(`${user}@${hostKeyAlias ?? hostName}`);
  const step = { method: 'password' };
  let tries = 0;
  return async () => {
    if (tries >= numberOfPasswordPrompts) return false;
    const again = tries++ > 0 ? 'Permission denied, please try again.' : undefined;
    const password = await askHidden(attempt, 'password', `${account}'s password: `, again);
    if (password === undefined) return unanswered(attempt, notes);
    let reply = await talk.request(step, [false, password]);
    for (let instruction = ''; reply.type === 'change-password'; ) {
      const questions = ['Enter', 'Retype'].map((verb) => ({
        text: `${verb} ${account}'s new password: `,
        echo: false,
      }));
      instruction ||= printableLines(reply.text);
      const [chosen, retyped] = (await attempt.ask({ kind: 'password', instruction, questions })) ?? [];
      if (chosen === undefined) return unanswered(attempt, notes);
      instruction = chosen === retyped ? '' : 'The two differ.';
      if (chosen === retyped) reply = await talk.request(step, [true, password, chosen]);
    }
    return true;
  };
}

/** RFC 4256. */
export function keyboardInteractiveMethod(talk: Conversation, notes: Set<string>): Method {
  const { attempt } = talk;
  const step = { method: 'keyboard-interactive' };
  let tries = 0;
  return async () => {
    if (tries >= attempt.config.numberOfPasswordPrompts) return false;
    const stage = talk.steps.length;
    let reply = await talk.request(step, ['', attempt.config.kbdInteractiveDevices ?? '']);
    const hadQuestions = reply.type === 'questions';
    while (reply.type === 'questions') {
      if (reply.prompts.length > MOST_QUESTIONS) throw talk.denial(`more than ${MOST_QUESTIONS} questions at once`, []);
      const [name, instruction] = [printableLines(reply.name), printableLines(reply.instruction)];
      const questions = reply.prompts.map(({ prompt, echo }) => ({ text: printableLines(prompt), echo }));
      if (questions.length === 0 && (name || instruction)) {
        attempt.report('instruction', [name, instruction].filter(Boolean).join('\n'));
        // It may say "approve this on your phone".
        attempt.neededPerson();
      }
      const prompt = { kind: 'keyboard-interactive', name, instruction, questions } as const;
      const answers = questions.length === 0 ? [] : await attempt.ask(prompt);
      if (!answers) return unanswered(attempt, notes);
      reply = await talk.respond(step, answers);
    }
    if (talk.steps.length > stage) return true;
    tries++;
    return hadQuestions;
  };
}

function unanswered({ fromProgram }: Attempt, notes: Set<string>): false {
  const means = fromProgram ? 'a prompter' : 'a terminal, or SSH_ASKPASS';
  notes.add(`The server asks for a password or a code, and none was given. That takes ${means}.`);
  return false;
}
