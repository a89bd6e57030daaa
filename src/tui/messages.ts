import { describeCause, hintOf } from '../core/base/errors.js';
import { printable, printableLines } from '../core/base/text.js';

/** A line for each failure. A hint is given once, after the last failure that it is for. */
export function failureLines(title: string, errors: unknown[], describe = describeCause): string[] {
  const lastWithHint = new Map(errors.map((error, index) => [hintOf(error), index]));
  const indent = ' '.repeat(title.length + 2);
  return errors.flatMap((error, index) => {
    const hint = hintOf(error);
    const advice = hint && lastWithHint.get(hint) === index ? printableLines(hint).split('\n') : [];
    return [`${title}: ${printable(describe(error))}`, ...advice.map((line) => indent + line)];
  });
}
