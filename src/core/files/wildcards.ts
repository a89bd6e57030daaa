// glob(3)'s patterns, as scp and sftp use them. picomatch would also give a meaning to (, |, ! and +.
import { UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';

const MOST_ALTERNATIVES = 10_000;
const TOKEN = /\\.|\[[!^]?\]?(?:\[:[a-z]+:\]|\\.|[^\]\\])*\]|./gsu;
const CLASSES: Record<string, RegExp> = {
  alnum: /[\p{L}\d]/u,
  alpha: /\p{L}/u,
  blank: /[ \t]/,
  cntrl: /\p{Cc}/u,
  digit: /\d/,
  graph: /[^\s\p{Cc}]/u,
  lower: /\p{Ll}/u,
  print: /\P{Cc}/u,
  punct: /[\p{P}\p{S}]/u,
  space: /\s/,
  upper: /\p{Lu}/u,
  xdigit: /[\da-f]/i,
};

const tokensOf = (pattern: string): string[] => pattern.match(TOKEN) ?? [];
const isSet = (token: string): boolean => token.startsWith('[') && token.length > 2;

export function hasWildcard(pattern: string): boolean {
  return tokensOf(pattern).some((token) => token === '*' || token === '?' || isSet(token));
}

export function escapeGlob(text: string): string {
  return text.replace(/[\\*?[\]{}]/g, '\\$&');
}

export function unescapeGlob(pattern: string): string {
  return pattern.replace(/\\(.)/gs, '$1');
}

/** `a{b,c}` gives `ab` and `ac`. Braces with no comma stand for themselves. */
export function expandBraces(pattern: string): string[] {
  const done: string[] = [];
  for (const left = [pattern]; left.length > 0; ) {
    const next = left.pop() as string;
    const choices = firstChoices(next);
    if (choices) left.push(...choices.reverse());
    else done.push(next);
    if (done.length + left.length > MOST_ALTERNATIVES)
      throw new UsageError(`expand ${quoted(pattern)}: more than 10,000 alternatives`);
  }
  return done;
}

function firstChoices(pattern: string): string[] | undefined {
  // Each open brace, with where it and its commas are.
  const open: number[][] = [];
  for (let at = 0; at < pattern.length; at++) {
    if (pattern[at] === '\\') at++;
    else if (pattern[at] === '{') open.push([at]);
    else if (pattern[at] === ',') open.at(-1)?.push(at);
    else if (pattern[at] === '}') {
      const marks = open.pop() ?? [];
      if (marks.length < 2) continue;
      return marks.map(
        (mark, i) => pattern.slice(0, marks[0]) + pattern.slice(mark + 1, marks[i + 1] ?? at) + pattern.slice(at + 1),
      );
    }
  }
  return undefined;
}

/** Tests one name, in time that no name can make more than quadratic. */
export function nameMatcher(pattern: string): (name: string) => boolean {
  const steps = tokensOf(pattern).map((token) => (token === '*' ? undefined : characterTest(token)));
  return (name) => {
    const characters = Array.from(name);
    let step = 0;
    let star = -1;
    for (let at = 0, starAt = 0; at < characters.length; ) {
      if (step < steps.length && !steps[step]) [star, starAt] = [step++, at];
      else if (steps[step]?.(characters[at] as string)) [step, at] = [step + 1, at + 1];
      else if (star >= 0) [step, at] = [star + 1, ++starAt];
      else return false;
    }
    return steps.slice(step).every((test) => !test);
  };
}

function characterTest(token: string): (character: string) => boolean {
  if (token === '?') return () => true;
  if (!isSet(token)) return (character) => character === unescapeGlob(token);
  const negated = /^\[[!^]./s.test(token.slice(0, -1));
  const members = [...token.slice(negated ? 2 : 1, -1).matchAll(/\[:([a-z]+):\]|\\?(.)(?:-\\?(.))?/gsu)];
  return (character) =>
    negated !==
    members.some(([, name, from = '', to = from]) =>
      name ? CLASSES[name]?.test(character) : character >= from && character <= to,
    );
}
