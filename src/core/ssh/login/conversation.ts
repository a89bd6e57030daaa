import { abortable, timerMs } from '../../base/async.js';
import { LoginError } from '../../base/errors.js';
import { printable, printableLines, quoted } from '../../base/text.js';
import { formatDuration } from '../../base/units.js';
import type { Field } from '../channels/messages.js';
import { type Attempt, type Step, WrongGuess } from './attempt.js';
import { type Dialogue, Hangup, type Reply } from './dialogue.js';

const MOST_REPLIES = 1000;

/** The server has said nothing for longer than the config allows. */
export class Silence extends Hangup {}

/** Requests and their replies, and where they have brought the login so far. */
export class Conversation {
  accepted = false;
  /** The methods that can continue, once the server has said. */
  wanted?: string[];
  /** What the server took, in order. */
  readonly steps: Step[] = [];
  /** The keys offered under each method that was tried. */
  readonly tried = new Map<string, Set<string>>();
  /** Whether a request went out that the server had not asked for, as far as is known. */
  onAGuess = false;
  private probing = false;
  private replies = 0;

  constructor(
    readonly attempt: Attempt,
    readonly dialogue: Dialogue,
  ) {}

  /** Asks what the server wants (RFC 4252, section 5.2), without waiting: a first real request may follow at once. */
  probe(): void {
    this.dialogue.request('none', [], false);
    this.probing = this.onAGuess = true;
  }

  async awaitProbe(): Promise<void> {
    if (!this.probing) return;
    this.probing = false;
    await this.hear({ method: 'none' });
  }

  async request(step: Step, fields: Field[], keyLabel?: string): Promise<Reply> {
    const pipelined = this.probing;
    this.dialogue.request(step.method, fields, pipelined);
    this.onAGuess = this.wanted === undefined;
    await this.awaitProbe();
    // A server that wants no login at all may choke on the request that followed.
    if (pipelined && this.accepted) throw new WrongGuess();
    if (this.wanted?.includes(step.method) ?? true) {
      this.onAGuess &&= !pipelined;
      const keys = this.tried.get(step.method) ?? new Set();
      this.tried.set(step.method, keyLabel ? keys.add(keyLabel) : keys);
    }
    const reply = await this.hear(step);
    this.onAGuess = false;
    return reply;
  }

  respond(step: Step, answers: string[]): Promise<Reply> {
    this.dialogue.respond(answers);
    return this.hear(step);
  }

  /** Waits for the server, as long as ServerAliveInterval and ServerAliveCountMax allow it to be silent. */
  async patiently<T>(arrival: Promise<T>): Promise<T> {
    const { config, signal } = this.attempt;
    const ms = timerMs(config.serverAliveInterval * config.serverAliveCountMax);
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_, reject) => {
      if (ms > 0) timer = setTimeout(() => reject(new Silence(`no answer for ${formatDuration(ms)}`)), ms);
    });
    return abortable(Promise.race([arrival, silence]), signal).finally(() => clearTimeout(timer));
  }

  /** A failure that says what was tried, and what the server wanted. */
  denial(cause: string, hints: Iterable<string>): LoginError {
    const { user, name } = this.attempt.config;
    const tried = [...this.tried].map(([method, keys]) => (keys.size ? `${method} (${[...keys].join(', ')})` : method));
    const passed = this.steps.map(({ method }) => method).join(', ');
    const wanted = printable(this.wanted?.join(' or ') || 'no method');
    const parts = [
      cause,
      tried.length > 0 ? `tried ${tried.join(', ')}` : 'had nothing to try',
      passed ? `the server took ${passed}, and also wants ${wanted}` : `the server wants ${wanted}`,
    ];
    return new LoginError(`log in to ${quoted(`${user}@${name}`)}: ${parts.join('; ')}`, {
      hint: [...hints].join('\n') || undefined,
    });
  }

  private async hear(step: Step): Promise<Reply> {
    for (;;) {
      if (++this.replies > MOST_REPLIES) throw this.denial(`no end after ${MOST_REPLIES} messages`, []);
      const reply = await this.patiently(this.dialogue.next());
      if (reply.type === 'banner') {
        this.attempt.report('banner', printableLines(reply.text));
        continue;
      }
      if (reply.type === 'success') this.accepted = true;
      if (reply.type === 'failure') this.wanted = reply.methods;
      if (reply.type === 'success' || (reply.type === 'failure' && reply.partial)) this.steps.push(step);
      if (reply.type === 'failure') {
        const outcome = reply.partial ? 'was accepted' : 'did not log in';
        this.attempt.report('debug', `${step.method} ${outcome}; the server wants ${printable(reply.methods.join())}`);
      }
      return reply;
    }
  }
}
