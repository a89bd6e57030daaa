import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import { InterruptedError } from '../../core/base/errors.js';
import { stateFolder } from '../../core/base/state-folder.js';
import { printable } from '../../core/base/text.js';
import { formatCount } from '../../core/base/units.js';
import { isWithin } from '../../core/files/paths.js';
import { Completer } from '../../core/shell/completion.js';
import type { Listing } from '../../core/shell/frontend.js';
import { History } from '../../core/shell/history.js';
import type { Job } from '../../core/shell/jobs.js';
import type { Shell } from '../../core/shell/shell.js';
import { takeKeyboard } from '../keyboard.js';
import { dotted, theme } from '../parts/theme.js';
import { truncate } from '../parts/width.js';
import { richListing } from './listing.js';
import { PlainFrontend, type Streams } from './plain-frontend.js';
import { PlainPrompt } from './plain-prompt.js';
import { type LineSource, Prompt } from './prompt.js';

/** The shell with a person at the keyboard. */
export class InteractiveFrontend extends PlainFrontend {
  override readonly interactive = true;
  private readonly source: LineSource;
  /** Stops what is going on now: the line being typed, or the command being run. */
  private step = new AbortController();
  private childHasTerminal = false;
  /** Jobs that ended while a child, such as an editor, had the screen. */
  private readonly unannounced: Job[] = [];

  constructor(
    streams: Streams,
    openStdin: () => NodeJS.ReadStream,
    /** Ends the whole shell. */
    private readonly signal: AbortSignal,
  ) {
    super(streams);
    const { terminal, env } = streams;
    const editable = terminal.stderr.isTTY && env.TERM !== 'dumb' && hasKeyboard();
    this.source = editable ? new Prompt(terminal) : new PlainPrompt(openStdin(), terminal.stderr);
    signal.addEventListener('abort', () => this.step.abort(signal.reason));
  }

  /** Reads and runs commands until the person leaves. */
  async converse(shell: Shell): Promise<void> {
    const history = new History(join(stateFolder(this.streams.env), 'sftp-history.jsonl'), (text) => this.warn(text));
    while (!shell.leaving) {
      const question = { prompt: () => this.promptFor(shell), history: history.lines, completer: new Completer(shell) };
      const line = await this.source.read({ ...question, signal: this.nextStep() }).catch((error: unknown) => {
        if (!(error instanceof InterruptedError) || this.signal.aborted) throw error;
        this.source.dropBacklog();
        return '';
      });
      if (line) history.add(line);
      await shell.run(line ?? 'quit', this.nextStep());
      // Where input has ended for good, there is nobody left to ask.
      if (line === undefined && this.source instanceof PlainPrompt) return;
    }
  }

  /** Ctrl-C. A child that has the terminal gets the signal too, and decides for itself. */
  interrupt(): void {
    if (this.childHasTerminal) return;
    // Back over the "^C" that the terminal has echoed.
    if (this.source instanceof Prompt) this.streams.terminal.stderr.write('\r');
    this.step.abort(new InterruptedError());
  }

  override report(error: Error): void {
    if (error instanceof InterruptedError) this.source.dropBacklog();
    if (!this.signal.aborted) super.report(error);
  }

  override jobEnded(job: Job): void {
    const { number, text, outcome } = job;
    if (this.childHasTerminal) {
      this.unannounced.push(job);
      return;
    }
    const stopped = outcome instanceof InterruptedError;
    const result = outcome && !(outcome instanceof Error) ? this.summarise(outcome) : '';
    if (!stopped) super.jobEnded(job);
    const verdict = stopped ? theme.warning('cancelled') : result || theme.bad('failed');
    this.streams.terminal.print(`[${number}] ${dotted(printable(text), verdict)}`);
  }

  override async confirm(question: string): Promise<boolean> {
    const prompt = (): string => `${question} [y/N] `;
    return /^\s*y(es)?\s*$/i.test((await this.source.read({ prompt, signal: this.step.signal, fresh: true })) ?? '');
  }

  override async runLocally(script: string): Promise<number | undefined> {
    this.childHasTerminal = true;
    try {
      return await super.runLocally(script);
    } finally {
      this.childHasTerminal = false;
      for (const job of this.unannounced.splice(0)) this.jobEnded(job);
    }
  }

  protected override layOut(listing: Listing, width: number): string[] {
    return this.streams.stdout.isTTY ? richListing(listing, width) : super.layOut(listing, width);
  }

  protected override get keysAreTaken(): boolean {
    return this.source.hasBacklog;
  }

  private nextStep(): AbortSignal {
    this.signal.throwIfAborted();
    this.step = new AbortController();
    setMaxListeners(0, this.step.signal);
    return this.step.signal;
  }

  private promptFor({ remote: { files, folder, home }, jobs }: Shell): string {
    const place = home !== '/' && isWithin(folder, home) ? `~${folder.slice(home.length)}` : folder;
    const room = Math.floor((this.streams.terminal.stderr.columns || 80) * 0.4);
    const { length } = jobs.running;
    const running = length > 0 ? theme.faint(` [${formatCount(length, 'job')}]`) : '';
    const host = theme.strong(truncate(printable(files.pool.host.name), room));
    return `${host}:${theme.accent(truncate(printable(place), room, 'start'))}${running}> `;
  }
}

function hasKeyboard(): boolean {
  const release = takeKeyboard({ onKeys() {}, onSignalKey() {} });
  release?.();
  return release !== undefined;
}
