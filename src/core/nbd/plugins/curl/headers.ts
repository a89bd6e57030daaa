import { toBytes } from '../../../base/bytes.js';
import type { Login } from './address.js';

export type Header = [name: string, value: string];

/** A line of `header=`. Without a value, it removes the header that tsh would send. */
export interface CustomHeader {
  name: string;
  value?: string;
}

/** These say which bytes are meant, so a user's own would make reads and writes wrong. */
const RESERVED = new Set(['range', 'content-range', 'content-length', 'transfer-encoding']);

/** Any other header may be a credential, whatever its name, and so stays with the server that it was given for. */
const PUBLIC = /^(user-agent|accept(-.*)?|cache-control|pragma|referer)$/i;

/** Reads `Name: value`, `Name:` (remove it) and `Name;` (send it empty). Errors leave the value out: it may be secret. */
export function parseHeader(line: string): CustomHeader {
  const [, name, mark, rest = ''] = /^([\w!#$%&'*+.^`|~-]+)([:;])(.*)$/s.exec(line.trim()) ?? [];
  if (name === undefined || (mark === ';' && rest)) throw new Error('expected "Name: value", "Name:" or "Name;"');
  if (RESERVED.has(name.toLowerCase())) throw new Error(`${name} is set by tsh, and cannot be changed`);
  return { name, value: mark === ';' ? '' : headerValue(rest) || undefined };
}

/** Text as Node must be given it to send its bytes. It is refused if it could end the header and begin another. */
export function headerValue(text: string): string {
  const value = toBytes(text.trim()).toString('latin1');
  if (/[^\t\x20-\x7e\x80-\xff]/.test(value)) throw new Error('the value holds a line break or a control character');
  return value;
}

export function basicAuthorization({ user, password }: Login): string {
  return `Basic ${toBytes(`${user}:${password}`).toString('base64')}`;
}

/** The headers of one request: tsh's own, less those that `custom` replaces or removes, and then the custom ones. */
export function mergeHeaders(own: Header[], custom: readonly CustomHeader[], trusted: boolean): Header[] {
  const allowed = custom.filter(({ name }) => trusted || PUBLIC.test(name));
  const replaced = new Set(allowed.map(({ name }) => name.toLowerCase()));
  return [
    ...own.filter(([name]) => !replaced.has(name.toLowerCase())),
    ...allowed.flatMap(({ name, value }): Header[] => (value === undefined ? [] : [[name, value]])),
  ];
}
