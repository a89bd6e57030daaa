// sftp's quoting, as makeargv() in OpenSSH's sftp.c has it. It is close to a shell's, but not the same.
import { UsageError } from '../base/errors.js';
import { escapeGlob } from '../files/wildcards.js';

export type Quote = '"' | "'";

export interface Word {
  /** For a command that takes a name. */
  text: string;
  /** For a command that takes a pattern: whatever was quoted is escaped. */
  pattern: string;
  /** As it was typed. */
  source: string;
  /** Where it begins in the line. */
  start: number;
  /** The quote that the line ended in. */
  openQuote?: Quote;
}

const SPACE = /[ \t\n\v\f\r]/;

export function splitWords(line: string): Word[] {
  const words = splitUnfinished(line);
  const quote = words.at(-1)?.openQuote;
  if (quote) throw new UsageError(`a quote (${quote}) is never closed`);
  return words;
}

/** As splitWords, for a line that is still being typed. */
export function splitUnfinished(line: string): Word[] {
  const words: Word[] = [];
  for (let at = 0; at < line.length && line[at] !== '#'; ) {
    if (SPACE.test(line.charAt(at))) at++;
    else {
      const word = readWord(line, at);
      words.push(word);
      at += word.source.length;
    }
  }
  return words;
}

function readWord(line: string, start: number): Word {
  let [text, pattern, at] = ['', '', start];
  let quote: Quote | undefined;
  const add = (plain: string, asPattern = escapeGlob(plain)): void => {
    text += plain;
    pattern += asPattern;
  };
  for (; at < line.length; at++) {
    const character = line.charAt(at);
    // Unlike a shell's, a comment may begin in the middle of a word.
    if (!quote && (character === '#' || SPACE.test(character))) break;
    if (character === '\\') {
      const next = at + 1 < line.length ? line.charAt(++at) : '\\';
      if (!quote || next === quote || next === '\\') add(next);
      else if ('*?['.includes(next)) add(`\\${next}`);
      // Any other backslash between quotes stays in a name, and is dropped from a pattern.
      else add(`\\${next}`, escapeGlob(next));
    } else if (character === quote) quote = undefined;
    else if (quote) add(character);
    else if (character === '"' || character === "'") quote = character;
    else add(character, character);
  }
  return { text, pattern, source: line.slice(start, at), start, openQuote: quote };
}

/** What to type to get `text` as one word with no special meaning. */
export function quoteWord(text: string, quote?: Quote): string {
  if (quote) return quote + text.replaceAll('\\', '\\\\').replaceAll(quote, `\\${quote}`) + quote;
  return text === '' ? '""' : text.replace(/[ \t\n\v\f\r"'\\#*?[\]{}]|^[~&]/g, '\\$&');
}

/** The word that stands for exactly this name. */
export function wordFor(text: string): Word {
  return { text, pattern: escapeGlob(text), source: quoteWord(text), start: 0 };
}

/** Whether the word starts with a bare `~` that stands for the home folder. A name such as `~lock` does not. */
export function startsAtHome({ source }: Word): boolean {
  return source === '~' || source.startsWith('~/');
}
