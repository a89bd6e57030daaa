import { existsSync } from 'node:fs';
import { rootCertificates } from 'node:tls';
import { describeCause, UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { readTextFile } from '../ssh/config/files.js';

const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** The certificates of a PEM file. `source` comes before its name in errors. */
export function certificatesIn(source: string, path: string): string[] {
  let text: string;
  try {
    text = readTextFile(path).text;
  } catch (cause) {
    throw new UsageError(`${source}${quoted(path)}: ${describeCause(cause)}`, { cause });
  }
  const found = text.match(/-----BEGIN (?:TRUSTED )?CERTIFICATE-----[^-]+-----END (?:TRUSTED )?CERTIFICATE-----/g);
  if (!found) throw new UsageError(`${source}${quoted(path)}: holds no certificate in PEM form`);
  return found.map((certificate) => certificate.replace(/\s*\n\s*/g, '\n'));
}

/** The system's authorities. Node 20 has its own list, which lacks the authorities that the administrator added. */
export function systemTrust(env: NodeJS.ProcessEnv): string[] {
  const bundle = env.SSL_CERT_FILE || SYSTEM_BUNDLES.find((path) => existsSync(path));
  return [
    ...(bundle ? certificatesIn('read ', bundle) : rootCertificates),
    ...(env.NODE_EXTRA_CA_CERTS ? certificatesIn('read ', env.NODE_EXTRA_CA_CERTS) : []),
  ];
}
