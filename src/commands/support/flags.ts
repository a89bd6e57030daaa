import { Option } from 'clipanion';
import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';

/** One declaration feeds parsing, --help and completion, so they cannot disagree. */
export interface FlagSpec extends FlagExtras {
  names: string[];
  help: string;
  /** What help calls its value. A flag without this takes none. */
  value?: string;
}

/** What Tab offers: a kind of thing, or these words. `hosts` is a list with commas. */
export type Completes =
  | ('file' | 'folder' | 'program' | 'host' | 'hosts' | 'ssh-option')
  | ('local-or-remote' | 'host-or-remote' | 'nbd-disk' | 'nbd-filter' | 'nbd-debug')
  | readonly string[];

export interface FlagExtras {
  /** The only values allowed. */
  choices?: readonly string[];
  /** What Tab offers for the value. */
  completes?: Completes;
  /** The ssh_config line that the flag stands for: `(port) => \`Port=${port}\``. */
  sshOption?(value: string): string;
  /** The flag is known, and refused with this reason. */
  refused?: string;
}

const specs = new WeakMap<object, FlagSpec>();

// Clipanion reads neither getopt's forms nor names such as -4, so it knows each flag by a made-up long name,
// and argv is normalised to those.
export function clipanionName({ names }: FlagSpec): string {
  const letters = Array.from(Buffer.from(names.join()), (byte) =>
    String.fromCharCode(97 + (byte >> 4), 97 + (byte & 15)),
  );
  return `--${letters.join('')}`;
}

function declare<T>(names: string, spec: Omit<FlagSpec, 'names'>, option: (name: string) => T): T {
  const whole = { names: names.split(','), ...spec };
  const declared = option(clipanionName(whole));
  specs.set(declared as object, whole);
  return declared;
}

/** Clipanion options for a command's fields. `names` is a list such as "-r,--readonly". */
export const flag = {
  boolean: (names: string, help: string, extras?: FlagExtras): boolean =>
    declare(names, { help, ...extras }, (name) => Option.Boolean(name, false)),

  counter: (names: string, help: string, extras?: FlagExtras): number =>
    declare(names, { help, ...extras }, (name) => Option.Counter(name, 0)),

  /** The last value given. */
  string: (names: string, value: string, help: string, extras?: FlagExtras): string | undefined =>
    declare(names, { help, value, ...extras }, (name) => Option.String(name)),

  choice: <const T extends string>(names: string, choices: readonly T[], help: string): T | undefined =>
    declare(names, { help, value: choices.join('|'), choices }, (name) => Option.String(name) as T | undefined),

  /** Every value given. */
  list: (names: string, value: string, help: string, extras?: FlagExtras): string[] =>
    declare(names, { help, value, ...extras }, (name) => Option.Array(name, [])),
};

/** The flags of a command that has been constructed but has not yet parsed anything. */
export function declaredFlags(command: object): FlagSpec[] {
  return Object.values(command).flatMap((field) => specs.get(field) ?? []);
}

/** `name` is the flag, for the error. */
export function wholeNumber(name: string, text: string, least: number, most = Number.MAX_SAFE_INTEGER): number {
  const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (value >= least && value <= most) return value;
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  throw new UsageError(`${name} takes a whole number ${range}, not ${quoted(text)}`);
}

/** When a command that was given this fails, runCommand writes the last event, `error`. */
export function jsonFlag(): boolean {
  return flag.boolean('--json', 'Print events, one JSON object a line');
}
