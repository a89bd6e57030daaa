import { abortable, ignore } from '../../base/async.js';
import { LoginError } from '../../base/errors.js';
import type { Prompt, Prompter } from '../prompter.js';

const ASKED_ONCE: Prompt['kind'][] = ['unknown-host', 'confirmation'];
const NOT_A_LASTING_PASSWORD = /one.?time|otp|code|token|verif|factor|challenge|\b(new|old|current|retype)\b/i;

/** Whether the same answer will do next time. PAM asks for an ordinary password through keyboard-interactive. */
export function hasLastingAnswer({
  kind,
  name = '',
  instruction = '',
  questions: [question, ...more],
}: Prompt): boolean {
  if (!question || more.length > 0 || ASKED_ONCE.includes(kind)) return false;
  if (kind !== 'keyboard-interactive') return true;
  const wording = `${name} ${instruction} ${question.text.replace(/(?<!\S)\S+@\S+/g, '')}`;
  return !question.echo && /password/i.test(question.text) && !NOT_A_LASTING_PASSWORD.test(wording);
}

/** One login's view of a Recall. */
export interface RecallingPrompter extends Prompter {
  neededPerson(): void;
}

type Login<T> = (prompter: RecallingPrompter) => Promise<T>;

/** Keeps, in memory only, the passwords that one host took, and knows whether they alone would log in again. */
export class Recall {
  repeatable = true;
  private readonly answers = new Map<string, string[]>();
  /** Whether a password is kept that has worked only once. */
  private unproven = false;
  private trial?: Promise<void>;

  /** Runs a login, whose questions go to `person` unless their answers are known. */
  async during<T>(person: Prompter, signal: AbortSignal | undefined, login: Login<T>): Promise<T> {
    // A "password" may hold a one-time code. Several logins failing with it at once could lock the account.
    while (this.trial) await abortable(this.trial, signal);
    const outcome = this.run(person, login);
    if (this.unproven) {
      this.trial = outcome.catch(ignore).then(() => {
        this.trial = undefined;
      });
    }
    return outcome;
  }

  private async run<T>(person: Prompter, login: Login<T>): Promise<T> {
    const typed = new Map<string, string[]>();
    const replayed = new Set<string>();
    let repeatable = true;
    let newPassword = false;
    const forget = (): void => {
      for (const key of replayed) this.answers.delete(key);
      this.repeatable = repeatable = false;
    };
    const ask: Prompter['ask'] = async (prompt, signal) => {
      const lasting = hasLastingAnswer(prompt);
      const key = `${prompt.host} ${prompt.kind} ${prompt.questions[0]?.text}`;
      if (lasting && replayed.has(key)) forget();
      const known = lasting ? this.answers.get(key) : undefined;
      if (known) replayed.add(key);
      const answers = known ?? (await person.ask(prompt, signal));
      if (answers && lasting) typed.set(key, answers);
      if (answers && lasting && !known) newPassword ||= prompt.kind !== 'passphrase' && prompt.kind !== 'pin';
      if (answers && !lasting && !ASKED_ONCE.includes(prompt.kind)) repeatable = false;
      return answers;
    };
    const neededPerson = (): void => {
      repeatable = false;
    };
    const result = await login({ ask, neededPerson }).catch((error: unknown) => {
      if (replayed.size > 0 && error instanceof LoginError) forget();
      throw error;
    });
    this.unproven = newPassword;
    this.repeatable = repeatable;
    for (const [key, answers] of typed) this.answers.set(key, answers);
    return result;
  }
}
