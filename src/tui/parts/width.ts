import { stripVTControlCharacters } from 'node:util';
import stringWidth from 'string-width';

// Latin letters, and the punctuation, arrows, bars and dots that views draw with. Measuring other text is far slower.
const ONE_COLUMN_EACH = /^[ -~\u00ae-\u017f\u2026\u2190-\u2193\u2500-\u259f\u2713\u2717\u2800-\u28ff]*$/;

let segmenter: Intl.Segmenter | undefined;

/** The columns that text takes. Colours take none. */
export function widthOf(text: string): number {
  const plain = text.includes('\x1b') ? stripVTControlCharacters(text) : text;
  return ONE_COLUMN_EACH.test(plain) ? plain.length : stringWidth(plain);
}

/** Cuts printable text without colours to `width` columns. A path is best cut at its start, a name in the middle. */
export function truncate(text: string, width: number, where: 'start' | 'middle' | 'end' = 'end'): string {
  if (widthOf(text) <= width) return text;
  if (width < 1) return '';
  segmenter ??= new Intl.Segmenter();
  const characters = ONE_COLUMN_EACH.test(text) ? [...text] : Array.from(segmenter.segment(text), (s) => s.segment);
  const head = leading(characters, { start: 0, middle: Math.floor((width - 1) / 2), end: width - 1 }[where]).join('');
  const tail = where === 'end' ? [] : leading(characters.reverse(), width - 1 - widthOf(head));
  return `${head}…${tail.reverse().join('')}`;
}

function leading(characters: string[], width: number): string[] {
  let used = 0;
  const over = characters.findIndex((character) => {
    used += widthOf(character);
    return used > width;
  });
  return over < 0 ? characters : characters.slice(0, over);
}

export function padEnd(text: string, width: number): string {
  return text + ' '.repeat(Math.max(0, width - widthOf(text)));
}

export function padStart(text: string, width: number): string {
  return ' '.repeat(Math.max(0, width - widthOf(text))) + text;
}

/** A table's cell: cut or padded to exactly `width` columns. */
export function cell(text: string, width: number, where?: 'start' | 'middle' | 'end'): string {
  return padEnd(truncate(text, width, where), width);
}

/** One text at each end of a line. The right one is dropped if both do not fit. */
export function spread(left: string, right: string, width: number): string {
  const room = width - widthOf(left);
  return right && room > widthOf(right) ? left + padStart(right, room) : left;
}

/** The first wording that fits, or else the last. */
export function firstThatFits(width: number, ...wordings: string[]): string {
  return wordings.find((wording) => widthOf(wording) <= width) ?? wordings.at(-1) ?? '';
}
