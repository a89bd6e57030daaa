import { printable } from '../base/text.js';
import type { Endpoint } from './connection.js';

/** "db:5432", "[::1]:80" or a socket's path, as messages and ssh's flags have them. */
export function endpointText(endpoint: Endpoint): string {
  if ('path' in endpoint) return printable(endpoint.path);
  return printable(`${endpoint.host.includes(':') ? `[${endpoint.host}]` : endpoint.host}:${endpoint.port}`);
}
