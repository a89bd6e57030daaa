import { toBytes } from './bytes.js';
import { shellQuote } from './text.js';

/** A word for a local shell that keeps bytes which are not UTF-8. Node would mangle them in an argument. */
export function exactShellWord(word: string): string {
  const printed = (byte: string): string => `"$(printf '\\${toBytes(byte).readUInt8().toString(8)}')"`;
  return word
    .split(/([\udc80-\udcff])/u)
    .map((part, i) => (i % 2 ? printed(part) : shellQuote(part)))
    .join('');
}
