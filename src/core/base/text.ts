import { fromBytes, toBytes } from './bytes.js';

// Controls, bytes that are not UTF-8, and the marks that reorder text on the screen.
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** One line that is safe on a terminal: anything else shows as octal escapes, as in OpenSSH. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    Array.from(toBytes(character), (byte) => `\\${byte.toString(8).padStart(3, '0')}`).join(''),
  );
}

/** Prose from a server (a banner, a prompt, stderr) with its line breaks and tabs, and no other control. */
export function printableLines(text: string): string {
  return text.replace(UNPRINTABLE, (character) => (character === '\n' || character === '\t' ? character : ''));
}

/** A path or a name as messages show it. */
export function quoted(name: string): string {
  return `"${printable(name)}"`;
}

/** One word for a POSIX shell. */
export function shellQuote(word: string): string {
  return /^[\w@+:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Printable text as part of an unquoted word, for any shell. */
export function backslashed(text: string): string {
  return text.replace(/[^\w@%+=:,./\P{ASCII}-]/gu, '\\$&');
}

/** A file that a person saved, as clean text: UTF-16 is decoded, a byte-order mark dropped, lines end in \n. */
export function decodeTextFile(bytes: Buffer): string {
  const encoding = utf16Encoding(bytes);
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : fromBytes(bytes);
  const lineEnds = (run: string): string => '\n'.repeat(run.endsWith('\n') ? 1 : run.length);
  return text.replace(/^\ufeff/gm, '').replace(/\r+\n?/g, lineEnds);
}

export function utf16Encoding([first, second]: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return undefined;
}

/** The candidate that a mistyped word most likely meant, if any is close. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  let best: string | undefined;
  let least = Math.max(1, Math.floor(word.length / 3)) + 1;
  for (const candidate of candidates) {
    if (Math.abs(candidate.length - word.length) >= least) continue;
    const distance = editDistance(word.toLowerCase(), candidate.toLowerCase());
    if (distance < least) [best, least] = [candidate, distance];
  }
  return best;
}

/** Insertions, deletions, replacements and swaps of neighbours each count one. */
function editDistance(a: string, b: string): number {
  const rows: number[][] = [];
  const cell = (i: number, j: number): number => (i === 0 || j === 0 ? i + j : (rows[i - 1]?.[j - 1] ?? Infinity));
  for (let i = 1; i <= a.length; i++) {
    const row: number[] = [];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const swap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? cell(i - 2, j - 2) + 1 : Infinity;
      row.push(
        Math.min(cell(i - 1, j) + 1, cell(i, j - 1) + 1, cell(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]), swap),
      );
    }
  }
  return cell(a.length, b.length);
}
