import { Transform, type TransformCallback } from 'node:stream';
import { KiB } from '../../../core/base/bytes.js';
import type { Connection, Session } from '../../../core/ssh/connection.js';
import { EscapeReader } from '../../../tui/ssh/escapes.js';
import type { LocalTerminal } from '../../../tui/ssh/local-terminal.js';
import type { Messages } from './messages.js';

const SUSPEND = '\x1a';
const NO_BACKGROUND = 'tsh cannot go into the background. To keep open forwards going: log out, then Ctrl-Z and bg.';
const LONGEST_COMMAND = 4 * KiB;
/** Typing is read on while the link is dead, so that the escape which ends the connection is still seen. */
const TYPE_AHEAD_BYTES = 1024 * KiB;

export interface EscapeContext {
  character: string;
  connection: Connection;
  session: Session;
  terminal: LocalTerminal;
  messages: Messages;
  /** Where the prompt of ~C goes. */
  stderr: NodeJS.WriteStream;
  disconnect(): void;
  listForwards(): string[];
  /** Only with EnableEscapeCommandline. */
  runCommand?(line: string): Promise<string>;
}

/** Passes typing on to the server, and acts on the escapes in it. */
export class EscapeKeys extends Transform {
  private readonly reader: EscapeReader;
  private readonly shown: string;
  /** The line so far, while the prompt of ~C is up. */
  private commandLine?: string;

  private readonly keys: Record<string, [help: string | undefined, act: () => void]> = {
    '.': ['end the connection', () => this.context.disconnect()],
    B: ['send a BREAK to the remote system', () => this.context.session.sendBreak?.()],
    C: ['open a command line, to add or cancel forwards', () => this.openCommandLine()],
    R: ['renew the keys', () => (this.context.connection.rekey ?? this.unsupported)()],
    V: ['say less', () => this.say(`LogLevel ${this.context.messages.shift(-1)}`)],
    v: ['say more', () => this.say(`LogLevel ${this.context.messages.shift(1)}`)],
    [SUSPEND]: ['suspend tsh', () => this.suspend()],
    '#': ['list the forwards', () => this.say(this.context.listForwards().join('\n') || 'No forwards.')],
    '?': ['show this list', () => this.help()],
    // Node cannot fork.
    '&': [undefined, () => this.say(NO_BACKGROUND)],
  };

  constructor(private readonly context: EscapeContext) {
    super({ readableHighWaterMark: TYPE_AHEAD_BYTES });
    this.reader = new EscapeReader(context.character.charCodeAt(0), Object.keys(this.keys).join(''));
    this.shown = caret(context.character);
  }

  override _transform(input: Buffer, _encoding: BufferEncoding, done: TransformCallback): void {
    if (this.commandLine !== undefined) {
      this.continueCommandLine(input).then(() => done(), done);
      return;
    }
    for (const part of this.reader.read(input)) {
      if (typeof part !== 'string') {
        this.pass(part);
      } else {
        this.say(this.shown + caret(part));
        this.keys[part]?.[1]();
      }
    }
    done();
  }

  private pass(typed: Buffer): void {
    if (this.commandLine === undefined) this.push(typed);
    else this.commandLine += typed.toString();
  }

  private say(text: string): void {
    this.context.terminal.print(text);
  }

  private readonly unsupported = (): void => this.say('That escape is not available here.');

  private help(): void {
    const lines = Object.entries(this.keys).flatMap(([key, [help]]) =>
      help ? [` ${(this.shown + caret(key)).padEnd(5)} ${help}`] : [],
    );
    const twice = ` ${this.shown.repeat(2).padEnd(5)} send the escape character itself`;
    this.say(['Escapes, which count only at the start of a line:', ...lines, twice].join('\n'));
  }

  private suspend(): void {
    const { terminal, session } = this.context;
    terminal.setRaw(false);
    process.kill(process.pid, 'SIGTSTP');
    terminal.setRaw(true);
    session.resize(terminal.size());
  }

  private openCommandLine(): void {
    if (!this.context.runCommand) {
      this.say('The command line is off. EnableEscapeCommandline=yes turns it on.');
      return;
    }
    this.commandLine = '';
    this.context.terminal.setRaw(false);
    this.context.stderr.write('ssh> ');
  }

  private async continueCommandLine(input: Buffer): Promise<void> {
    this.commandLine = `${this.commandLine}${input}`;
    const [line = '', rest] = this.commandLine.split(/[\r\n]/);
    if (rest === undefined && line.length < LONGEST_COMMAND) return;
    this.commandLine = undefined;
    this.context.terminal.setRaw(true);
    const answer = await this.context.runCommand?.(line);
    if (answer) this.say(answer);
  }
}

function caret(character: string): string {
  return character < ' ' ? `^${String.fromCharCode(character.charCodeAt(0) + 0x40)}` : character;
}
