import { deferred } from '../../core/base/async.js';
import type { Question } from '../../core/ssh/prompter.js';

const LONGEST_ANSWER = 8192;

/** One round of questions as it is being answered. It takes the keys that a terminal's own line editing takes. */
export class Form {
  private readonly answers: string[] = [];
  private typed = '';
  private overflowed = false;
  private over = false;
  private afterReturn = false;
  private readonly outcome = deferred<string[] | undefined>();
  /** Undefined if the person ended the input with Ctrl-D. */
  readonly finished: Promise<string[] | undefined> = this.outcome.promise;

  /** `keep` is given each line that is done with, to leave on the screen. */
  constructor(
    private readonly questions: readonly Question[],
    private readonly keep: (lines: string) => void,
  ) {
    this.begin();
  }

  /** The line being typed on. A hidden answer leaves no trace in it, not even its length. */
  get line(): string {
    const question = this.over ? undefined : this.questions[this.answers.length];
    return question ? question.text.replace(/^.*\n/s, '') + (question.echo ? this.typed : '') : '';
  }

  type(keys: string): void {
    for (const key of keys) {
      if (this.over) return;
      if (key === '\r' || (key === '\n' && !this.afterReturn)) this.submit();
      else if (key === '\x7f' || key === '\b') this.typed = this.typed.replace(/.$/su, '');
      else if (key === '\x15') this.clear();
      else if (key === '\x17') this.typed = this.typed.trimEnd().replace(/\S+$/, '');
      else if (key === '\x04' && this.typed === '') this.decline();
      else if (/[^\p{Cc}]|\t/u.test(key)) this.add(key);
      this.afterReturn = key === '\r';
    }
  }

  private begin(): void {
    const question = this.questions[this.answers.length];
    if (question?.text.includes('\n')) this.keep(question.text.replace(/\n[^\n]*$/, ''));
    if (!question) this.end(this.answers);
  }

  private add(key: string): void {
    if (this.typed.length < LONGEST_ANSWER) this.typed += key;
    else this.overflowed = true;
  }

  private clear(): void {
    this.typed = '';
    this.overflowed = false;
  }

  private submit(): void {
    this.keep(this.line);
    if (this.overflowed) this.keep(`That answer has over ${LONGEST_ANSWER} characters, and was not used.`);
    else this.answers.push(this.typed);
    this.clear();
    this.begin();
  }

  private decline(): void {
    this.keep(this.line);
    this.end(undefined);
  }

  private end(answers: string[] | undefined): void {
    this.over = true;
    this.outcome.resolve(answers);
  }
}
