import { homedir } from 'node:os';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import type { TLSSocket, TlsOptions } from 'node:tls';
import { ConnectionLostError, TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { describeTlsError, holdsCertificates, readCertificates } from '../certificates.js';
import type { TlsMode } from '../params.js';
import type { Log } from '../plugin.js';
import { readPskFile } from '../psk.js';

export const ROOT_CERTIFICATES = '/etc/pki/nbdkit';

export interface TlsChoices {
  /** By default on, if there are keys or certificates. */
  mode?: TlsMode;
  /** The folders to look in, in turn. */
  folders: string[];
  /** Whether the user named the folder, and so expects it to be used. */
  folderGiven?: boolean;
  pskFile?: string;
  verifyPeer?: boolean;
}

export interface ServerTls {
  required: boolean;
  upgrade(socket: Duplex, enableTrace?: boolean): Promise<TLSSocket>;
}

/** nbdkit's own places, so that certificates which were set up for it work. */
export function defaultCertificateFolders(env: NodeJS.ProcessEnv, uid = process.geteuid?.()): string[] {
  const home = env.HOME || homedir();
  return uid === 0 ? [ROOT_CERTIFICATES] : [join(home, '.pki/nbdkit'), join(home, '.config/pki/nbdkit')];
}

/** Undefined when TLS is off. Missing certificates are an error only if it is required; damaged ones always are. */
export async function loadTls(choices: TlsChoices, log: Log): Promise<ServerTls | undefined> {
  const { mode, folders, folderGiven, pskFile, verifyPeer } = choices;
  if (mode === 'off') return undefined;
  const required = mode === 'require';
  if (pskFile !== undefined) {
    const keys = readPskFile(pskFile);
    const pskCallback = (_: TLSSocket, user: string): Buffer | null => keys.get(user) ?? null;
    return serverTls({ pskCallback, ciphers: 'PSK+HIGH:!aNULL' }, required);
  }
  const folder = folders.find(holdsCertificates);
  if (folder !== undefined) {
    try {
      return await serverTls({ ...readCertificates(folder, 'server'), requestCert: verifyPeer }, required);
    } catch (cause) {
      throw new TshError(`load TLS certificates ${quoted(folder)}: ${describeTlsError(cause)}`, { cause });
    }
  }
  const missing = `there is no ca-cert.pem in ${folders.map(quoted).join(' or ')}`;
  if (required)
    throw new TshError(`start TLS: ${missing}`, {
      hint: 'Name a folder of certificates, or a file of pre-shared keys.',
    });
  if (mode || folderGiven || verifyPeer) log.warn(`TLS is off: ${missing}`);
  return undefined;
}

async function serverTls(options: TlsOptions, required: boolean): Promise<ServerTls> {
  const { createSecureContext, createServer } = await import('node:tls');
  createSecureContext(options);
  const upgrade = (socket: Duplex, enableTrace = false): Promise<TLSSocket> =>
    new Promise((resolve, reject) => {
      // Only a tls.Server checks a client's certificate; a bare TLSSocket does not.
      createServer({ ...options, enableTrace, rejectUnauthorized: true, allowHalfOpen: true }, resolve)
        .on('tlsClientError', (error, secure) => {
          const cause = secure.authorizationError
            ? `its certificate was refused (${secure.authorizationError})`
            : describeTlsError(error);
          reject(new TshError(`TLS handshake: ${cause}`));
        })
        .emit('connection', socket);
      if (socket.destroyed) reject(new ConnectionLostError('the other end closed the connection'));
    });
  return { required, upgrade };
}
