import { once } from 'node:events';
import { isIP } from 'node:net';
import { homedir, userInfo } from 'node:os';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { ignore } from '../../base/async.js';
import { TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { describeTlsError, holdsCertificates, readCertificates } from '../certificates.js';
import type { TlsMode } from '../params.js';
import { readPskFile } from '../psk.js';

export interface ClientTls {
  mode: TlsMode;
  certificates?: string;
  pskFile?: string;
  username?: string;
  /** The name that the server's certificate must have. A Unix socket has none, and then only the signature counts. */
  hostname?: string;
  verify: boolean;
}

export interface TlsUpgrade {
  required: boolean;
  upgrade(stream: Duplex): Promise<Duplex>;
}

/** Reads the keys now, so that a wrong path is named at the start. Undefined when TLS is off. */
export async function prepareTls(tls: ClientTls, env: NodeJS.ProcessEnv): Promise<TlsUpgrade | undefined> {
  if (tls.mode === 'off') return undefined;
  const { connect } = await import('node:tls');
  const options = await (tls.pskFile === undefined ? byCertificate(tls, env) : byKey(tls.pskFile, tls.username, env));
  return {
    required: tls.mode === 'require',
    async upgrade(socket) {
      const secured = connect({ ...options, socket }).on('error', ignore);
      const cutShort = (): unknown => secured.emit('error', new Error('the connection closed'));
      await once(secured.once('close', cutShort), 'secureConnect').catch((cause) => {
        throw new TshError(`TLS handshake: ${describeTlsError(cause)}`, { cause });
      });
      return secured.off('close', cutShort);
    },
  };
}

function byKey(path: string, username: string | undefined, env: NodeJS.ProcessEnv): ConnectionOptions {
  const identity = username ?? env.LOGNAME ?? userInfo().username;
  const psk = readPskFile(path).get(identity);
  if (!psk)
    throw new TshError(`read keys ${quoted(path)}: it has none for ${quoted(identity)}`, {
      hint: 'Give tls-username=.',
    });
  // With no authority trusted, a server that shows a certificate in place of knowing the key is refused.
  return { ca: [], ciphers: 'PSK+HIGH:!aNULL', pskCallback: () => ({ psk, identity }), checkServerIdentity: ignore };
}

async function byCertificate(
  { certificates, hostname, verify }: ClientTls,
  env: NodeJS.ProcessEnv,
): Promise<ConnectionOptions> {
  const { createSecureContext } = await import('node:tls');
  const { systemTrust } = await import('../trust.js');
  const folder = certificates ?? defaultFolders(env).find(holdsCertificates);
  try {
    return {
      secureContext: createSecureContext(
        folder === undefined ? { ca: systemTrust(env) } : readCertificates(folder, 'client'),
      ),
      rejectUnauthorized: verify,
      ...(hostname
        ? { host: hostname, servername: isIP(hostname) ? undefined : hostname }
        : { checkServerIdentity: ignore }),
    };
  } catch (cause) {
    throw new TshError(`load TLS certificates${folder ? ` ${quoted(folder)}` : ''}: ${describeTlsError(cause)}`, {
      cause,
    });
  }
}

/** libnbd's own places, so that certificates which were set up for it work. */
function defaultFolders(env: NodeJS.ProcessEnv): string[] {
  const home = env.HOME || homedir();
  return [join(home, '.pki/libnbd'), join(home, '.config/pki/libnbd'), '/etc/pki/libnbd'];
}
