import { UsageError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import type { Endpoint } from '../../ssh/connection.js';
import { withoutBrackets } from '../../ssh/endpoint.js';
import { parseBoolean } from '../params.js';
import { percentDecode } from '../percent.js';
import { DEFAULT_PORT } from '../protocol.js';
import type { ClientTls } from './tls.js';

// Not read with URL, which would resolve ".." in an export's name and take "+" in a socket's path for a space.
const URI =
  /^(nbds?)(?:\+(\w+))?:\/\/(?:([^/?#@]*)@)?(\[[^\]/]+\]|[^/?#:@[\]]*)(?::(\d*))?(?:\/([^?#]*))?(?:\?([^#]*))?$/i;
const QUERY_KEYS = ['socket', 'tls-certificates', 'tls-psk-file', 'tls-hostname', 'tls-username', 'tls-verify-peer'];

export interface NbdUri {
  endpoint: Endpoint;
  exportName: string;
  /** Only what the URI says. */
  tls: Partial<ClientTls>;
}

/** NetworkBlockDevice/nbd, doc/uri.md, with libnbd's parameters for TLS. */
export function parseNbdUri(text: string): NbdUri {
  const wrong = (why: string, hint?: string): UsageError => new UsageError(`uri=${quoted(text)}: ${why}`, { hint });
  const [, scheme, transport, user, host = '', port, path = '', queryText = ''] = URI.exec(text) ?? [];
  if (!scheme)
    throw wrong('not an NBD URI', 'The forms are nbd://HOST:PORT/EXPORT and nbd+unix:///EXPORT?socket=PATH.');
  const unix = transport?.toLowerCase() === 'unix';
  if (transport && !unix) {
    throw wrong(`${transport} is not supported`, transport === 'ssh' ? 'Use via=HOST.' : undefined);
  }
  const query = new Map<string, string>();
  for (const pair of queryText.split(/[&;]/).filter(Boolean)) {
    const [key = '', ...value] = pair.split('=').map(percentDecode);
    if (!QUERY_KEYS.includes(key) && !key.startsWith('x-'))
      throw wrong(`the parameter ${quoted(key)} is not supported`);
    query.set(key, value.join('='));
  }
  const socket = query.get('socket');
  if (unix && !socket) throw wrong('?socket=PATH is missing');
  if (!unix && socket !== undefined) throw wrong('socket= needs the scheme nbd+unix');
  if (port && !(Number(port) >= 1 && Number(port) <= 65_535)) throw wrong('the port is not from 1 to 65535');
  const name = percentDecode(withoutBrackets(host));
  const verify = query.get('tls-verify-peer');
  return {
    endpoint: socket ? { path: socket } : { host: name || 'localhost', port: Number(port || DEFAULT_PORT) },
    exportName: percentDecode(path),
    tls: {
      mode: scheme.toLowerCase() === 'nbds' ? 'require' : undefined,
      certificates: query.get('tls-certificates'),
      pskFile: query.get('tls-psk-file'),
      hostname: query.get('tls-hostname') ?? (name || undefined),
      username: query.get('tls-username') ?? (user ? percentDecode(user) : undefined),
      verify: verify === undefined ? undefined : parseBoolean(verify, 'tls-verify-peer'),
    },
  };
}
