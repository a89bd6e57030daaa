import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext, DEFAULT_CIPHERS, type SecureContext, type SecureVersion } from 'node:tls';
import { nativePath } from '../../../base/bytes.js';
import { describeCause, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { certificatesIn, systemTrust } from '../../trust.js';

const VERSIONS: Record<string, SecureVersion> = {
  tlsv1: 'TLSv1',
  'tlsv1.0': 'TLSv1',
  'tlsv1.1': 'TLSv1.1',
  'tlsv1.2': 'TLSv1.2',
  'tlsv1.3': 'TLSv1.3',
};

export interface TlsSettings {
  /** The empty string trusts nothing but `capath`. */
  cainfo?: string;
  capath?: string;
  version?: string;
  ciphers?: string;
  tls13Ciphers?: string;
  env: NodeJS.ProcessEnv;
}

/** Checks the settings now. The context is made on first use, because parsing the system's certificates is slow. */
export function prepareSecureContext(settings: TlsSettings): () => SecureContext {
  const { cainfo, capath, env } = settings;
  const protocol = { ...versionRange(settings.version), ciphers: cipherList(settings) };
  const named = [...(cainfo ? certificatesIn('cainfo=', cainfo) : []), ...(capath ? certificatesUnder(capath) : [])];
  let context: SecureContext | undefined;
  return () => {
    context ??= createSecureContext({ ...protocol, ca: [...named, ...(cainfo === undefined ? systemTrust(env) : [])] });
    return context;
  };
}

function versionRange(name = 'default'): { minVersion?: SecureVersion; maxVersion?: SecureVersion } {
  if (name === 'default' || name === 'max-default') return {};
  if (name.startsWith('sslv')) throw new UsageError(`ssl-version=${name}: SSL 2 and 3 are broken, and not supported`);
  const version = VERSIONS[name.replace(/^max-/, '')];
  return name.startsWith('max-') ? { minVersion: 'TLSv1', maxVersion: version } : { minVersion: version };
}

/** Node takes both lists as one, in which the suites of TLS 1.3 are those that begin with TLS_. */
function cipherList({ ciphers, tls13Ciphers }: TlsSettings): string {
  const part = (parameter: string, list: string | undefined, isTls13: boolean): string[] => {
    const names = (list || DEFAULT_CIPHERS).split(/[:,\s]+/).filter((name) => name.startsWith('TLS_') === isTls13);
    try {
      if (names.length === 0) throw new Error('empty');
      if (list) createSecureContext({ ciphers: names.join(':'), ca: [] });
    } catch (cause) {
      throw new UsageError(`${parameter}=${quoted(list ?? '')}: names no known cipher`, { cause });
    }
    return names;
  };
  return [...part('tls13-ciphers', tls13Ciphers, true), ...part('ssl-cipher-list', ciphers, false)].join(':');
}

/** As in OpenSSL, only the names that `openssl rehash` makes count, so a stray file is not trusted. */
function certificatesUnder(folder: string): string[] {
  let names: string[];
  try {
    names = readdirSync(nativePath(folder)).filter((name) => /^[\da-f]{8}\.\d+$/.test(name));
  } catch (cause) {
    throw new UsageError(`capath=${quoted(folder)}: ${describeCause(cause)}`, { cause });
  }
  if (names.length === 0) {
    throw new UsageError(`capath=${quoted(folder)}: holds no certificate under a hashed name`, {
      hint: 'Run "openssl rehash" on the folder.',
    });
  }
  const paths = names.map((name) => join(folder, name)).filter((path) => existsSync(nativePath(path)));
  return paths.flatMap((path) => certificatesIn('capath=', path));
}
