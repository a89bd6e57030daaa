import { printable } from '../base/text.js';
import type { Endpoint } from './connection.js';

/** Node gives each of a name's addresses 250 ms to connect, which is less than a long link's round trip. */
export const ADDRESS_ATTEMPT_MS = 2000;

/** "db:5432", "[::1]:80" or a socket's path, as messages and ssh's flags have them. */
export function endpointText(endpoint: Endpoint): string {
  if ('path' in endpoint) return printable(endpoint.path);
  return printable(`${withBrackets(endpoint.host)}:${endpoint.port}`);
}

/** A host as it stands before a colon. */
export function withBrackets(host: string): string {
  return host.includes(':') ? `[${host}]` : host;
}

/** An IPv6 address as sockets take it. */
export function withoutBrackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1');
}
