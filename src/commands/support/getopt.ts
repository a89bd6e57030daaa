import { UsageError } from '../../core/base/errors.js';
import { nearest, printable, quoted } from '../../core/base/text.js';
import type { FlagSpec } from './flags.js';

export interface GivenFlag {
  spec: FlagSpec;
  /** The name that was typed. */
  name: string;
  value?: string;
}

/** How many operands may come among the flags, or a test of whether those so far end the flags. */
export type FlagsEnd = number | ((operands: string[]) => boolean);

export interface ParsedArguments {
  given: GivenFlag[];
  operands: string[];
}

/**
 * Reads argv as getopt_long does: clusters (-qrp), joined values (-P2222, --log=x), `--`, and flags among the
 * operands. Once more than `flagsEndAfter` operands have been seen, all the rest are operands too.
 */
export function getopt(
  argv: readonly string[],
  specs: FlagSpec[],
  flagsEndAfter: FlagsEnd = Infinity,
): ParsedArguments {
  const byName = new Map(specs.flatMap((spec) => spec.names.map((name) => [name, spec] as const)));
  const given: GivenFlag[] = [];
  const operands: string[] = [];
  let next = 0;
  const flagsEnded = (): boolean =>
    typeof flagsEndAfter === 'number' ? operands.length > flagsEndAfter : flagsEndAfter(operands);

  /** Returns whether the flag took a value. */
  const take = (name: string, joined: string | undefined): boolean => {
    const spec = byName.get(name) ?? unknownFlag(name, [...byName.keys()]);
    if (spec.refused) throw new UsageError(`${name} is not supported: ${spec.refused}`);
    const value = spec.value === undefined ? undefined : (joined ?? argv[next++]);
    if (spec.value !== undefined && value === undefined) throw new UsageError(`${name} needs a value: ${spec.value}`);
    if (spec.choices && value !== undefined && !spec.choices.includes(value)) {
      throw new UsageError(`${name} takes one of ${spec.choices.join(', ')}, not ${quoted(value)}`);
    }
    given.push({ spec, name, value });
    return value !== undefined;
  };

  while (next < argv.length && !flagsEnded()) {
    const word = argv[next++] as string;
    if (word === '--') break;
    if (word.startsWith('--')) {
      const equals = word.indexOf('=');
      const name = equals < 0 ? word : word.slice(0, equals);
      const tookValue = take(name, equals < 0 ? undefined : word.slice(equals + 1));
      if (equals >= 0 && !tookValue) throw new UsageError(`${name} takes no value`);
    } else if (word.startsWith('-') && word !== '-') {
      for (let at = 1; at < word.length; at++) if (take(`-${word[at]}`, word.slice(at + 1) || undefined)) break;
    } else {
      operands.push(word);
    }
  }
  return { given, operands: operands.concat(argv.slice(next)) };
}

function unknownFlag(name: string, known: string[]): never {
  const meant = name.startsWith('--')
    ? (known.find((flag) => flag.startsWith(name)) ?? nearest(name, known))
    : undefined;
  throw new UsageError(`unknown flag ${printable(name)}`, { hint: meant && `Did you mean ${meant}?` });
}
