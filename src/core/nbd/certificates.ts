import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { SecureContextOptions } from 'node:tls';
import { nativePath } from '../base/bytes.js';
import { describeCause } from '../base/errors.js';
import { readTextFile } from '../ssh/config/files.js';

export function holdsCertificates(folder: string): boolean {
  return existsSync(nativePath(join(folder, 'ca-cert.pem')));
}

/** A folder as nbdkit, libnbd and QEMU lay it out. A client need not have a certificate of its own. */
export function readCertificates(folder: string, side: 'server' | 'client'): SecureContextOptions {
  const has = (name: string): boolean => existsSync(nativePath(join(folder, name)));
  const read = (name: string): string => {
    try {
      const { text } = readTextFile(join(folder, name));
      if (text.includes('-----BEGIN ')) return text;
      throw new Error('it is not in PEM form');
    } catch (cause) {
      throw new Error(`${name}: ${describeCause(cause)}`);
    }
  };
  // OpenSSL would read only the first list of a file.
  const lists = has('ca-crl.pem') && read('ca-crl.pem').split(/(?<=END X509 CRL-----)/);
  const trust = {
    ca: read('ca-cert.pem'),
    crl: lists ? lists.filter((list) => list.includes('-----BEGIN ')) : undefined,
  };
  if (side === 'client' && !has('client-cert.pem') && !has('client-key.pem')) return trust;
  return { ...trust, cert: read(`${side}-cert.pem`), key: read(`${side}-key.pem`) };
}

/** OpenSSL's message also holds addresses and the names of its source files. */
export function describeTlsError(error: unknown): string {
  const { library, reason } = error as { library?: string; reason?: string };
  return (library && reason) || describeCause(error).trim();
}
