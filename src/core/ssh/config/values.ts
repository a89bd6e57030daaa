import { quoted } from '../../base/text.js';
import { type AlgorithmFamily, assembleAlgorithms } from './algorithms.js';
import { BadLine, type Line } from './words.js';

/** How one option is read, and how `-G` shows it. */
export interface Setting<T> {
  fallback: T;
  /** The words that it takes, for Tab. */
  choices?: readonly string[];
  parse(line: Line): T;
  /** Reads a line that parse() refused but the system's ssh takes, if tsh can do without what it does not know. */
  parseLeniently?(line: Line): T;
  /** A line's text for each string. */
  show(value: T): string | string[];
  /** For an option whose lines add up. For the others, the first line wins. */
  add?(earlier: T | undefined, later: T): T;
}

export function badValue(word: string, wanted: string): BadLine {
  return new BadLine(`${quoted(word)} is not ${wanted}`);
}

/** The line's words, of which there must be between one and `most`. */
export function wordsOf({ keyword, words }: Line, most = Infinity): [string, ...string[]] {
  const [first, ...others] = words;
  if (!first || others.includes('')) throw new BadLine(`${keyword} has no value`);
  if (words.length > most) {
    throw new BadLine(`${keyword} has too many values`, { hint: 'Put a value that holds a space in quotes.' });
  }
  return [first, ...others];
}

export function single<T>(
  fallback: T,
  parse: (word: string) => T,
  show: (value: T) => string | string[] = (value) => (value === undefined ? [] : String(value)),
): Setting<T> {
  return { fallback, parse: (line) => parse(wordsOf(line, 1)[0]), show };
}

export function parseSwitch(word: string): boolean | undefined {
  if (/^(yes|true)$/i.test(word)) return true;
  return /^(no|false)$/i.test(word) ? false : undefined;
}

export const yesOrNo = (value: boolean): string => (value ? 'yes' : 'no');

export function flag(fallback: boolean): Setting<boolean> {
  const parse = (word: string): boolean => {
    const value = parseSwitch(word);
    if (value === undefined) throw badValue(word, 'yes or no');
    return value;
  };
  return { ...single(fallback, parse, yesOrNo), choices: ['yes', 'no'] };
}

/** The first of `values` is the default. */
export function choice<const T extends string>(values: [T, ...T[]], aliases: Record<string, string> = {}): Setting<T> {
  const synonyms = new Map(Object.entries({ true: 'yes', false: 'no', ...aliases }));
  const parse = (word: string): T => {
    const wanted = (synonyms.get(word.toLowerCase()) ?? word).toLowerCase();
    const value = values.find((candidate) => candidate.toLowerCase() === wanted);
    if (value === undefined) throw badValue(word, `one of ${values.join(', ')}`);
    return value;
  };
  return { ...single(values[0], parse, (value) => String(parseSwitch(value) ?? value)), choices: values };
}

const LARGEST_NUMBER = 2 ** 31 - 1;

export function parseNumber(word: string, least = 0, most = LARGEST_NUMBER): number {
  const value = /^\+?\d+$/.test(word) ? Number(word) : Number.NaN;
  if (value >= least && value <= most) return value;
  throw badValue(word, `a whole number from ${least} to ${most}`);
}

export function integer(fallback: number, least?: number, most?: number): Setting<number> {
  return single(fallback, (word) => parseNumber(word, least, most));
}

const SECONDS_IN: Record<string, number> = { m: 60, h: 3600, d: 86_400, w: 604_800 };

/** "90", "1h30m": TIME FORMATS in sshd_config(5). */
export function parseSeconds(word: string): number {
  let seconds = /^(\d+[smhdw])*\d*$/i.test(word) ? 0 : Infinity;
  for (const [, count, unit = ''] of word.toLowerCase().matchAll(/(\d+)(\D?)/g)) {
    seconds += Number(count) * (SECONDS_IN[unit] ?? 1);
  }
  if (seconds > LARGEST_NUMBER) throw badValue(word, 'a time such as 30 or 1h30m');
  return seconds;
}

export function text(fallback?: string): Setting<string | undefined> {
  return single(fallback, (word) => word);
}

/** The rest of the line as it stands, for a shell. */
export function command(): Setting<string | undefined> {
  return { ...text(), parse: ({ rest }) => rest.replace(/^[\s=]+/, '') };
}

/** Several words on one line, or `none`. */
export function wordList(fallback: string[] = [], whenEmpty = 'none'): Setting<string[]> {
  const parse = (line: Line): string[] => {
    const words = wordsOf(line);
    if (!words.some((word) => word.toLowerCase() === 'none')) return words;
    if (words.length > 1) throw new BadLine('"none" must stand alone');
    return [];
  };
  return { fallback, parse, show: (words) => words.join(' ') || whenEmpty };
}

/** One value a line, each kept once. */
export function repeated(
  parse: (line: Line) => string,
  show: (value: string) => string = String,
  fallback: string[] = [],
): Setting<string[]> {
  return {
    fallback,
    parse: (line) => [parse(line)],
    show: (values) => values.map(show),
    add: (earlier = [], later) => [...new Set([...earlier, ...later])],
  };
}

export function algorithms(family: AlgorithmFamily): Setting<string[]> {
  const parseLeniently = ({ words: [list = ''] }: Line): string[] =>
    assembleAlgorithms(list, { ...family, known: [...family.known, ...list.replace(/^[-+^]/, '').split(',')] });
  const parse = (list: string): string[] => assembleAlgorithms(list, family);
  return { ...single(family.defaults, parse, (names) => names.join()), parseLeniently, choices: family.known };
}
