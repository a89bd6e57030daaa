import { readFile } from 'node:fs/promises';
import { nativePath } from '../base/bytes.js';
import { describeCause, TshError, UsageError } from '../base/errors.js';
import { decodeTextFile, printable, quoted } from '../base/text.js';

const MOST_NODES = 10_000;
const LONGEST_NAME = 1024;
const RANGE = /\[(\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*)\]/;

/** The name of this machine in a list of nodes, as in GNU parallel. */
export const HERE = ':';

/** A node as sentences name it. */
export const describeNode = (name: string): string => (name === HERE ? 'this machine' : printable(name));

/** "a,b web[01-03,07]" as single names. Brackets that hold an IPv6 address stay. */
export function expandHosts(list: string): string[] {
  const names: string[] = [];
  const expand = (pattern: string): void => {
    const range = RANGE.exec(pattern);
    if (!range) {
      if (/[[\]]/.test(pattern.replace(/\[[^[\]]*:[^[\]]*\]/, ''))) {
        throw new UsageError(`read nodes ${quoted(pattern)}: a range is written as in web[01-20] or web[1,3,5-7]`);
      }
      if (/^\d+\//.test(pattern))
        throw new UsageError(`read nodes ${quoted(pattern)}: a name cannot set the number of jobs`);
      if (names.push(pattern) > MOST_NODES) throw new UsageError('read nodes: there may be at most 10,000');
      return;
    }
    for (const part of (range[1] as string).split(',')) {
      const [from = '', to = from] = part.split('-');
      if (BigInt(from) > BigInt(to)) throw new UsageError(`read nodes ${quoted(pattern)}: ${part} runs backwards`);
      for (let number = BigInt(from); number <= BigInt(to); number++) {
        expand(pattern.replace(RANGE, String(number).padStart(from.length, '0')));
      }
    }
  };
  for (const pattern of list.match(/(?:\[[^[\]]*\]|[^\s,;])+/g) ?? []) {
    if (pattern.length > LONGEST_NAME) throw new UsageError(`read nodes: a name is over ${LONGEST_NAME} characters`);
    expand(pattern);
  }
  return names;
}

/** A name or a range on each line, or several with commas between; # begins a comment. */
export function parseHostsFile(bytes: Buffer): string[] {
  const lines = decodeTextFile(bytes)
    .split('\n')
    .map((line) => line.replace(/#.*/, '').replaceAll('"', '').trim());
  // pssh reads "host user" and /etc/hosts has "address name". Taking both words as nodes would run jobs astray.
  const unclear = lines.findIndex((line) => /[^\s,;]\s+[^\s,;]/.test(line));
  if (unclear >= 0) {
    throw new UsageError(`line ${unclear + 1} has more than one word: ${quoted(lines[unclear] ?? '')}`, {
      hint: 'Put each node on a line of its own or commas between them, and write a user as user@host.',
    });
  }
  return expandHosts(lines.join('\n'));
}

export async function readHostsFile(path: string): Promise<string[]> {
  try {
    const names = parseHostsFile(await readFile(nativePath(path)));
    if (names.length === 0) throw new Error('it names no node');
    return names;
  } catch (error) {
    const hint = error instanceof TshError ? error.hint : undefined;
    throw new TshError(`read ${quoted(path)}: ${describeCause(error)}`, { hint, cause: error });
  }
}
