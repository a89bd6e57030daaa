import type { Endpoint } from '../ssh/connection.js';

/** The options of ssh_config that bear on tunnels, under their own names. */
export interface TunnelSettings {
  gatewayPorts?: boolean;
  addressFamily?: 'any' | 'inet' | 'inet6';
  streamLocalBindMask?: number;
  streamLocalBindUnlink?: boolean;
  /** Where a remote SOCKS client may connect: `host:port` with `*` for either, "any" or "none". By default anywhere. */
  permitRemoteOpen?: readonly string[];
}

/** Names are compared as they stand, and never looked up, as in ssh. */
export function permitsRemoteOpen({ permitRemoteOpen = [] }: TunnelSettings, target: Endpoint): boolean {
  if (permitRemoteOpen.length === 0 || permitRemoteOpen[0]?.toLowerCase() === 'any') return true;
  return permitRemoteOpen.some((rule) => {
    const [, host, port] = /^\[?(.*?)\]?:([^:]+)$/.exec(rule) ?? [];
    return 'host' in target && (host === '*' || host === target.host) && (port === '*' || Number(port) === target.port);
  });
}
