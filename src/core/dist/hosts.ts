import { UsageError } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';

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
