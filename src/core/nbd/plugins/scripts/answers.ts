// What the methods of a shell script print: nbdkit-sh-plugin(3), "Methods".
import { TshError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import type { BlockSize, Extent } from '../../device.js';
import { cInteger, parseSize } from '../../params.js';
import type { Export } from '../../plugin.js';

const HOLE = 1;
const ZERO = 2;

const unexpected = (wanted: string, text: string): TshError =>
  new TshError(`printed ${quoted(text.slice(0, 80))} instead of ${wanted}`);

export function parseAmount(text: string): number {
  try {
    return parseSize(text.trim(), '');
  } catch {
    throw unexpected('a size', text);
  }
}

/** Three zeros mean that the script has no wish. */
export function parseBlockSize(text: string): BlockSize | undefined {
  const [minimum = 0, preferred = 0, maximum] = text.trim().split(/\s+/).map(parseAmount);
  if (maximum === undefined) throw unexpected('three sizes', text);
  return minimum + preferred + maximum === 0 ? undefined : { minimum, preferred, maximum };
}

export function parseSupport(text: string): string {
  const answer = text.trim().toLowerCase();
  if (!['none', 'emulate', 'native'].includes(answer)) throw unexpected('none, emulate or native', text);
  return answer;
}

export function parseExports(text: string): Export[] {
  const lines = text.split('\n');
  if (lines.at(-1) === '') lines.pop();
  const [mode = '', ...rest] = lines;
  if (mode !== 'INTERLEAVED' && mode !== 'NAMES+DESCRIPTIONS')
    return (mode === 'NAMES' ? rest : lines).map((name) => ({ name }));
  if (rest.length % 2 !== 0) throw new TshError(`printed an odd number of lines after ${mode}`);
  const count = rest.length / 2;
  return Array.from({ length: count }, (_, index) => {
    const [name = '', description] =
      mode === 'INTERLEAVED' ? [rest[2 * index], rest[2 * index + 1]] : [rest[index], rest[count + index]];
    return { name, description };
  });
}

/** The runs from `offset` on. The script may begin before that, but may leave no gap. */
export function parseExtents(text: string, offset: number): Extent[] {
  const extents: Extent[] = [];
  let expected: number | undefined;
  for (const line of text.split('\n').filter((line) => line.trim())) {
    const [first = '', second = '', type = '0'] = line.trim().split(/\s+/);
    const start = parseAmount(first);
    const end = start + parseAmount(second);
    if (expected === undefined ? start > offset : start !== expected)
      throw unexpected(`an extent at ${expected ?? offset}`, line);
    expected = end;
    const marks = type.split(',').reduce((all, word) => all | extentMark(word), 0);
    if (end > offset)
      extents.push({ length: end - Math.max(start, offset), hole: (marks & HOLE) > 0, zero: (marks & ZERO) > 0 });
  }
  return extents;
}

function extentMark(word: string): number {
  const mark = word === 'hole' ? HOLE : word === 'zero' ? ZERO : word === 'data' ? 0 : cInteger(word);
  if (!(mark >= 0)) throw unexpected('hole, zero or a number', word);
  return mark;
}
