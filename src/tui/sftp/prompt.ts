import { abortable, type Deferred, deferred } from '../../core/base/async.js';
import { InterruptedError } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import { formatCount } from '../../core/base/units.js';
import type { Completer } from '../../core/shell/completion.js';
import { takeKeyboard } from '../keyboard.js';
import { theme } from '../parts/theme.js';
import type { InputLine, Terminal } from '../terminal.js';
import { type Key, KeyQueue } from './keys.js';
import { LineCanvas } from './line-canvas.js';
import { LineEditor } from './line-editor.js';
import { inColumns } from './listing.js';

const MOST_CHOICES_SHOWN = 200;
const BRACKETED_PASTE = { on: '\x1b[?2004h', off: '\x1b[?2004l' };
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export interface Question {
  prompt(): string;
  signal: AbortSignal;
  history?: readonly string[];
  completer?: Completer;
  /** Only what is typed from now on answers it. What was pasted earlier waits for the next question. */
  fresh?: boolean;
}

/** Reads lines from a person. */
export interface LineSource {
  /** More has been typed or pasted than has been read. */
  readonly hasBacklog: boolean;
  /** Undefined at the end of input. Ctrl-C rejects with an InterruptedError. */
  read(question: Question): Promise<string | undefined>;
  dropBacklog(): void;
}

interface Reading extends Question {
  editor: LineEditor;
  keys: KeyQueue;
  answer: Deferred<string | undefined>;
  /** The text for which a completion is awaited. */
  completing?: string;
}

/** The shell's input line. It has the keyboard only while it reads, so that commands find the terminal as usual. */
export class Prompt implements LineSource, InputLine {
  private readonly canvas: LineCanvas;
  private backlog = new KeyQueue();
  private reading?: Reading;
  private releaseKeyboard?: () => void;
  private readonly covers = new Set<object>();
  private killed = '';

  constructor(private readonly terminal: Terminal) {
    this.canvas = new LineCanvas(terminal.stderr);
    terminal.inputLine = this;
    terminal.stderr.on('resize', () => this.draw());
    process.on('exit', () => this.release());
  }

  get hasBacklog(): boolean {
    return !this.backlog.isEmpty;
  }

  async read(question: Question): Promise<string | undefined> {
    const reading: Reading = {
      ...question,
      editor: new LineEditor(question.history, this.killed),
      keys: question.fresh ? new KeyQueue() : this.backlog,
      answer: deferred(),
    };
    this.reading = reading;
    this.engage();
    try {
      return await abortable(reading.answer.promise, question.signal);
    } finally {
      if (this.reading === reading) this.finish(reading, '');
      if (question.fresh) this.backlog.takeOver(reading.keys);
    }
  }

  dropBacklog(): void {
    this.backlog = new KeyQueue();
  }

  around(write: () => void): void {
    this.canvas.erase();
    write();
    this.draw();
  }

  stepAside(): () => void {
    const cover = {};
    this.covers.add(cover);
    this.canvas.erase();
    this.release();
    return () => this.covers.delete(cover) && this.engage();
  }

  private engage(): void {
    if (!this.reading || this.covers.size > 0) return;
    this.releaseKeyboard = takeKeyboard({
      onKeys: (typed) => {
        this.reading?.keys.push(typed);
        this.takeKeys();
      },
      onSignalKey: (signal) => this.onSignalKey(signal),
    });
    this.terminal.stderr.write(BRACKETED_PASTE.on);
    this.canvas.freshLine();
    this.takeKeys();
  }

  private release(): void {
    if (this.releaseKeyboard) this.terminal.stderr.write(BRACKETED_PASTE.off);
    this.releaseKeyboard?.();
    this.releaseKeyboard = undefined;
  }

  private takeKeys(): void {
    for (let key = this.reading?.keys.next(); key && this.reading; key = this.reading?.keys.next())
      this.press(key, this.reading);
    this.draw();
  }

  private press(key: Key, reading: Reading): void {
    const { editor, answer } = reading;
    reading.completing = undefined;
    if (key === 'enter' || (key === 'deleteOrEnd' && editor.line === '')) {
      this.finish(reading, '');
      answer.resolve(key === 'enter' ? editor.line : undefined);
      return;
    }
    editor.press(key);
    if (key === 'clear') this.around(() => this.terminal.stderr.write(CLEAR_SCREEN));
    if (key === 'tab') void this.complete(reading);
  }

  private onSignalKey(signal: NodeJS.Signals): void {
    const { reading } = this;
    if (!reading) return;
    if (signal === 'SIGINT') {
      this.finish(reading, '^C');
      reading.answer.reject(new InterruptedError());
      return;
    }
    const comeBack = this.stepAside();
    // To the whole job, as the terminal would. After a stop, this returns when the job is continued.
    process.kill(0, signal);
    comeBack();
  }

  /** Leaves the line in the scrollback, and gives the keyboard back. */
  private finish({ prompt, editor }: Reading, mark: string): void {
    this.reading = undefined;
    this.killed = editor.killed;
    this.canvas.erase();
    this.release();
    this.terminal.print(prompt() + printable(editor.line) + mark);
  }

  /** Typing goes on meanwhile. Any key makes the answer stale, and it is then dropped. */
  private async complete(reading: Reading): Promise<void> {
    const { editor, completer } = reading;
    const typed = editor.before;
    if (!completer) return;
    reading.completing = typed;
    const { text, choices } = await completer.complete(typed);
    if (this.reading !== reading || reading.completing !== typed) return;
    reading.completing = undefined;
    editor.replaceBefore(text);
    if (text === typed && choices.length > 1) {
      const lines = inColumns(choices.slice(0, MOST_CHOICES_SHOWN).map(printable), this.terminal.stderr.columns || 80);
      const more = choices.length - MOST_CHOICES_SHOWN;
      if (more > 0) lines.push(theme.faint(`and ${formatCount(more, 'more', 'more')}`));
      this.terminal.print(lines.join('\n'));
    }
    this.draw();
  }

  private draw(): void {
    if (!this.reading || !this.releaseKeyboard) return;
    const { prompt, editor, completing } = this.reading;
    const { search, before, after } = editor;
    const lead = search ? `${theme.accent(`(${search.found ? 'search' : 'not found'}) ${search.query}`)}: ` : prompt();
    this.canvas.draw(lead + printable(before), printable(after) + (completing === undefined ? '' : theme.faint('…')));
  }
}
