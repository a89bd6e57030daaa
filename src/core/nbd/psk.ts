import { describeCause, TshError } from '../base/errors.js';
import { readSmallFile } from '../base/small-file.js';
import { decodeTextFile, quoted } from '../base/text.js';

/** GnuTLS's file of pre-shared keys, as psktool writes it: a `user:hex` on each line. The first of a user counts. */
export function readPskFile(path: string): Map<string, Buffer> {
  try {
    return parsePskFile(readSmallFile(path).bytes);
  } catch (cause) {
    throw new TshError(`read keys ${quoted(path)}: ${describeCause(cause)}`, { cause });
  }
}

export function parsePskFile(bytes: Buffer): Map<string, Buffer> {
  const keys = new Map<string, Buffer>();
  for (const [index, line] of decodeTextFile(bytes).split('\n').entries()) {
    const [, name, hex] = /^\s*([^:]+):\s*((?:[\da-f]{2}){1,256})\s*$/i.exec(line) ?? [];
    if (name && hex) {
      // psktool writes a name that holds a colon as # and hexadecimal digits.
      const user = /^#([\da-f]{2})+$/i.test(name) ? Buffer.from(name.slice(1), 'hex').toString() : name;
      if (!keys.has(user)) keys.set(user, Buffer.from(hex, 'hex'));
    } else if (!/^\s*(#|$)/.test(line)) {
      throw new TshError(`line ${index + 1} is not USER:KEY with a key in hexadecimal`);
    }
  }
  if (keys.size === 0) throw new TshError('it holds no key');
  return keys;
}
