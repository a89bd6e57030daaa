import { toBytes } from '../base/bytes.js';
import type { Endpoint } from '../ssh/connection.js';

/** The address as clients take it (NetworkBlockDevice/nbd, doc/uri.md). */
export function formatUri(endpoint: Endpoint, exportName: string, tls: boolean): string {
  const scheme = tls ? 'nbds' : 'nbd';
  const path = exportName && `/${percentEncode(exportName)}`;
  if ('path' in endpoint) return `${scheme}+unix://${path || '/'}?socket=${percentEncode(endpoint.path)}`;
  const host = ['', '0.0.0.0', '::'].includes(endpoint.host) ? 'localhost' : endpoint.host;
  return `${scheme}://${host.includes(':') ? `[${host.replace('%', '%25')}]` : host}:${endpoint.port}${path}`;
}

function percentEncode(text: string): string {
  return toBytes(text)
    .toString('latin1')
    .replace(/[^\w./~-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`);
}
