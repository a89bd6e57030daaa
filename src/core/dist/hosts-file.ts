import { describeCause, hintOf, TshError, UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { readTextFile } from '../ssh/config/files.js';
import { expandHosts } from './hosts.js';

const HOST_HEADING = /^host(s|[ _-]?names?)?$/i;
const USER_HEADING = /^(user([ _-]?name)?|login)$/i;
/** Each may head a column, and may as well be a machine's name. */
const DOUBTFUL_HEADING =
  /^((node|server|machine|computer)(s|[ _-]?names?)?|names?|(ip[ _-]?)?address(es)?|ips?|fqdn)$/i;

export function readHostsFile(path: string): string[] {
  try {
    const names = parseHostsFile(readTextFile(path).text);
    if (names.length === 0) throw new Error('it names no node');
    return names;
  } catch (error) {
    throw new TshError(`read ${quoted(path)}: ${describeCause(error)}`, { hint: hintOf(error), cause: error });
  }
}

/** A name or a range on each line, or several with commas between; or a spreadsheet's table. # begins a comment. */
export function parseHostsFile(text: string): string[] {
  // Excel names its separator in a line of its own.
  const lines = text.split('\n').map((line) => (/^\s*(#|sep=.?\s*$)|^[\s,;"]*$/i.test(line) ? '' : line));
  const entries = (fromTable(lines) ?? lines).map((line) => line.replace(/#.*/, '').replaceAll('"', '').trim());
  // pssh reads "host user" and /etc/hosts has "address name". Taking both words as nodes would run jobs astray.
  const unclear = entries.findIndex((line) => /[^\s,;]\s+[^\s,;]/.test(line));
  if (unclear >= 0) {
    throw new UsageError(`line ${unclear + 1} has more than one word: ${quoted(entries[unclear] ?? '')}`, {
      hint: 'Put each node on a line of its own or commas between them, and write a user as user@host.',
    });
  }
  return expandHosts(entries.join('\n'));
}

/** The destination on each line, if the first line is a heading. */
function fromTable(lines: string[]): string[] | undefined {
  const top = lines.findIndex(Boolean);
  const separator = /[,;\t]/.exec(lines[top] ?? '')?.[0] ?? '\n';
  const headings = cellsOf(lines[top]?.replace(/\s#.*/, '') ?? '', separator);
  const [host, user, port] = [HOST_HEADING, USER_HEADING, /^port$/i].map((pattern) =>
    headings.findIndex((heading) => pattern.test(heading)),
  ) as [number, number, number];
  if (host < 0) {
    const doubtful = headings.find((heading) => DOUBTFUL_HEADING.test(heading));
    if (doubtful === undefined) return undefined;
    throw new UsageError(`line ${top + 1} may be a heading: ${quoted(doubtful)}`, {
      hint: `If it is, call the column of nodes "host". If it is a node, write it as ssh://${doubtful}.`,
    });
  }
  return lines.map((line, index) => {
    if (line.split('"').length % 2 === 0) throw new UsageError(`line ${index + 1} has a quote that is not closed`);
    const cells = index > top ? cellsOf(line, separator) : [];
    const name = cells[host];
    if (!name) return '';
    const address = cells[port]
      ? `${/:.*:/.test(name) && !name.includes('[') ? `[${name}]` : name}:${cells[port]}`
      : name;
    return cells[user] ? `${cells[user]}@${address}` : address;
  });
}

/** RFC 4180, where a separator between quotes is part of its cell. */
function cellsOf(line: string, separator: string): string[] {
  const cells = [''];
  for (const [index, part] of line.split('"').entries()) {
    const [first, ...others] = index % 2 ? [part] : part.split(separator);
    cells[cells.length - 1] += first ?? '';
    for (const cell of others) cells.push(cell);
  }
  return cells.map((cell) => cell.trim());
}
