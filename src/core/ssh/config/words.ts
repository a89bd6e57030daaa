import { TshError } from '../../base/errors.js';
import { printable } from '../../base/text.js';

/** What is wrong with one line. The reader adds the file and the line's number. */
export class BadLine extends TshError {}

export interface Line {
  /** As it was written. */
  keyword: string;
  words: string[];
  /** All that follows the keyword, for the options that take a shell command. */
  rest: string;
}

/** `Key value`, `Key=value` or `Key = value`. A blank line or a comment gives undefined. */
export function parseLine(text: string): Line | undefined {
  const [, written = '', rest = ''] = /^([^\s=]*)\s*=?\s*(.*)$/s.exec(text.trim()) ?? [];
  if (written.startsWith('#') || (written === '' && rest === '')) return undefined;
  const keyword = written.replace(/^"(.*)"$/, '$1');
  if (rest === '') throw new BadLine(`${printable(keyword)} has no value`);
  return { keyword, words: splitWords(rest), rest };
}

/** OpenSSH's argv_split: either kind of quote, a few backslash escapes, and a comment where a word would begin. */
function splitWords(text: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  let quote: string | undefined;
  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at);
    if (!quote && /\s/.test(character)) {
      if (word !== undefined) words.push(word);
      word = undefined;
      continue;
    }
    if (word === undefined && character === '#') break;
    word ??= '';
    if (character === '\\' && (quote ? /["'\\]/ : /["'\\ ]/).test(text.charAt(at + 1))) word += text.charAt(++at);
    else if (character === quote) quote = undefined;
    else if (!quote && (character === '"' || character === "'")) quote = character;
    else word += character;
  }
  if (quote) throw new BadLine('a quote is never closed');
  return word === undefined ? words : [...words, word];
}
