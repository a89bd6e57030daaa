import { type BaseContext, Command } from 'clipanion';
import type { Terminal } from '../../tui/terminal.js';
import { type Completes, flag } from './flags.js';
import type { FlagsEnd, GivenFlag } from './getopt.js';
import type { Interrupts } from './interrupts.js';

export interface Surroundings {
  /** The name that tsh was run by. */
  program: string;
  openStdin(): NodeJS.ReadStream;
  stdout: NodeJS.WriteStream;
  stderr: NodeJS.WriteStream;
  env: NodeJS.ProcessEnv;
  terminal: Terminal;
  interrupts: Interrupts;
  /** The id of the process that started tsh. */
  parent: number;
}

export interface Manual {
  /** One line, for the list of commands. */
  summary: string;
  /** What follows the command's name, a line for each form. */
  synopsis: string[];
  details?: string;
  examples: [what: string, commandLine: string][];
}

export interface TshCommandClass {
  new (): TshCommand;
  manual: Manual;
  /** The status of every failure, for a command whose other statuses are somebody else's. */
  failureStatus?: number;
  /** Flags are read until more than this many operands have come. ssh has 1: what follows is the remote command. */
  flagsEndAfter?: FlagsEnd;
  /** What Tab offers for each operand. The last holds for all that follow. */
  operandsComplete?: Completes[];
}

/** A command reads its flags, calls core and picks a view. What execute() throws becomes an error line and a status. */
export abstract class TshCommand extends Command<BaseContext & Surroundings> {
  helpWanted = flag.boolean('--help', 'Show this help');

  /** "tsh cp", as messages begin. */
  title = 'tsh';
  operands: string[] = [];
  /** The flags in the order typed, for those whose order matters. */
  given: GivenFlag[] = [];

  abstract override execute(): Promise<number>;

  /** Aborts, with an InterruptedError as its reason, on Ctrl-C and other signals. */
  protected get signal(): AbortSignal {
    return this.context.interrupts.signal;
  }

  /** Whether errors come with their stack. */
  get debugging(): boolean {
    return false;
  }

  /** A command with more to say for some operands (a plugin's name) adds to this. */
  async helpText(standard: string): Promise<string> {
    return standard;
  }
}
