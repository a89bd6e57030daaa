import { ignore } from '../../base/async.js';
import { LoginError } from '../../base/errors.js';
import type { Prompt, Prompter } from '../prompter.js';

const ASKED_ONCE: Prompt['kind'][] = ['unknown-host', 'confirmation'];
const NOT_A_LASTING_PASSWORD = /one.?time|otp|code|token|verif|factor|challenge|\b(new|old|current|retype)\b/i;

/** Whether the same answer will do next time. PAM asks for an ordinary password through keyboard-interactive. */
function hasLastingAnswer({ kind, name = '', instruction = '', questions: [question, ...more] }: Prompt): boolean {
  if (!question || more.length > 0 || ASKED_ONCE.includes(kind)) return false;
  if (kind !== 'keyboard-interactive') return true;
  const wording = `${name} ${instruction} ${question.text.replace(/\S+@\S+/g, '')}`;
  return !question.echo && /password/i.test(question.text) && !NOT_A_LASTING_PASSWORD.test(wording);
}

/** One login's view of a Recall. */
export interface RecallingPrompter extends Prompter {
  neededPerson(): void;
}

/** Keeps, in memory only, the passwords that one host took, and knows whether they alone would log in again. */
export class Recall {
  repeatable = true;
  private readonly answers = new Map<string, string[]>();
  /** Whether the kept answers have worked a second time. */
  private proven = false;
  private trial: Promise<unknown> = Promise.resolve();

  /** Runs a login, whose questions go to `person` unless their answers are known. */
  during<T>(person: Prompter, login: (prompter: RecallingPrompter) => Promise<T>): Promise<T> {
    if (this.answers.size === 0 || this.proven) return this.run(person, login);
    // A "password" may hold a one-time code. Several logins failing with it at once could lock the account.
    const earlier = this.trial;
    const outcome = earlier.then(() => (this.proven ? undefined : this.run(person, login)));
    this.trial = outcome.catch(ignore);
    return outcome.then((result) => result ?? this.run(person, login));
  }

  private async run<T>(person: Prompter, login: (prompter: RecallingPrompter) => Promise<T>): Promise<T> {
    const typed = new Map<string, string[]>();
    const replayed = new Set<string>();
    let repeatable = true;
    const forget = (): void => {
      for (const key of replayed) this.answers.delete(key);
      this.repeatable = this.proven = false;
    };
    const ask: Prompter['ask'] = async (prompt, signal) => {
      const lasting = hasLastingAnswer(prompt);
      const key = `${prompt.kind} ${prompt.questions[0]?.text}`;
      if (lasting && replayed.has(key)) forget();
      const known = lasting ? this.answers.get(key) : undefined;
      if (known) replayed.add(key);
      const answers = known ?? (await person.ask(prompt, signal));
      if (answers && lasting) typed.set(key, answers);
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
    this.proven = replayed.size > 0 && [...replayed].every((key) => this.answers.has(key));
    this.repeatable = repeatable;
    for (const [key, answers] of typed) this.answers.set(key, answers);
    return result;
  }
}
