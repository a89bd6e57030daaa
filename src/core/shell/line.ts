import { UsageError } from '../base/errors.js';
import { printable } from '../base/text.js';
import type { ShellCommand } from './command.js';
import type { Word } from './words.js';

export interface Line {
  /** It began with `-`: a failure does not end a batch. */
  mayFail: boolean;
  /** It began with `@`: a batch does not echo it. */
  unechoed: boolean;
  /** What follows the prefixes. */
  body: string;
}

export function readPrefixes(line: string): Line {
  const prefixes = /^[-@ \t]*/.exec(line)?.[0] ?? '';
  return { mayFail: prefixes.includes('-'), unechoed: prefixes.includes('@'), body: line.slice(prefixes.length) };
}

/** As in BSD's getopt, flags end at the first operand or at `--`. */
export function splitFlags(words: Word[]): { flags: string; operands: Word[] } {
  let flags = '';
  for (const [index, { text }] of words.entries()) {
    if (text === '--') return { flags, operands: words.slice(index + 1) };
    if (!/^-./s.test(text)) return { flags, operands: words.slice(index) };
    flags += text.slice(1);
  }
  return { flags, operands: [] };
}

export function checkUsage(name: string, command: ShellCommand, flags: string, operands: Word[]): void {
  const unknown = [...flags].find((letter) => !command.flags?.includes(letter));
  if (unknown) throw usageError(name, command, `unknown flag -${printable(unknown)}`);
  if (operands.length < (command.required ?? 0)) throw usageError(name, command, 'an operand is missing');
}

export function usageError(name: string, { usage = '' }: ShellCommand, cause: string): UsageError {
  return new UsageError(`${name}: ${cause}`, { hint: `Usage: ${name} ${usage}`.trimEnd() });
}
