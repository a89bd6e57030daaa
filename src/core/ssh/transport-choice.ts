import { accessSync, constants, existsSync } from 'node:fs';
import { connect } from 'node:net';
import { delimiter, join } from 'node:path';
import type { HostConfig } from './config/config.js';

/** The first thing in the config that the built-in transport cannot do, and that must not be left undone. */
export function unsupportedSetting(config: HostConfig): string | undefined {
  const settings = {
    BindInterface: config.bindInterface,
    CanonicalizePermittedCNAMEs: config.canonicalizeHostname !== 'no' && config.canonicalizePermittedCNAMEs.length > 0,
    CheckHostIP: config.checkHostIP,
    GSSAPIKeyExchange: config.gssapiKeyExchange,
    KnownHostsCommand: config.knownHostsCommand,
    ProxyUseFdpass: config.proxyUseFdpass && config.proxyCommand,
    RevokedHostKeys: config.revokedHostKeys,
    Tunnel: config.tunnel !== 'no',
    VerifyHostKeyDNS: config.verifyHostKeyDNS !== 'no',
  };
  return config.foreign[0] ?? Object.entries(settings).find(([, set]) => set)?.[0];
}

/** Whether an ssh is listening at the ControlPath, already logged in. */
export async function hasLiveMaster({ controlPath }: HostConfig): Promise<boolean> {
  if (!controlPath || !existsSync(controlPath)) return false;
  return new Promise((resolve) => {
    const socket = connect({ path: controlPath }, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}

export function isInstalled(program: string, env: NodeJS.ProcessEnv): boolean {
  return (program.includes('/') ? [''] : (env.PATH ?? '').split(delimiter)).some((folder) => {
    try {
      accessSync(join(folder, program), constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}
