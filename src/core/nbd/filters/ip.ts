import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { DiskError } from '../device.js';
import { badValue, cInteger, param } from '../params.js';
import { defineFilter, type Peer } from '../plugin.js';

interface Rule {
  text: string;
  matches(peer: Peer): boolean;
}

const rules = (help: string) =>
  param.custom(help, 'RULE,...', (list, key) =>
    list.split(',').map((text): Rule => ({ text, matches: parseRule(text.trim().toLowerCase(), key) })),
  );

export default defineFilter({
  name: 'ip',
  summary: 'Admit clients by address, or by process, user or group',
  params: {
    allow: rules('Clients that match are admitted').repeated(),
    deny: rules('Of the others, those that match are turned away').repeated(),
  },
  debugFlags: { rules: 'With -v, say which rule admitted each client' },
  configure: ({ allow, deny }, { debugFlags }) => ({ allow: allow.flat(), deny: deny.flat(), tell: debugFlags.rules }),
  preconnect({ allow, deny, tell }, { peer, log }) {
    const allowed = allow.find(({ matches }) => matches(peer));
    const denied = !allowed && deny.find(({ matches }) => matches(peer));
    if (denied) throw new DiskError('EPERM', `${describe(peer)} is turned away by deny=${denied.text}`);
    if (tell) log.debug(`ip: ${describe(peer)} is admitted by ${allowed ? `allow=${allowed.text}` : 'default'}`);
  },
});

function parseRule(text: string, key: string): Rule['matches'] {
  const everyOf = /^(?:all|any)(ipv4|ipv6|unix|vsock|)$/.exec(text)?.[1];
  if (everyOf !== undefined) return (peer) => everyOf === '' || everyOf === (addressOf(peer)?.kind() ?? peer.family);

  const [, kind, digits = ''] = /^(pid|uid|gid|vsock-cid|vsock-port):(.*)$/.exec(text) ?? [];
  const id = cInteger(digits);
  if (kind?.startsWith('vsock') && id >= 0) return () => false;
  if (kind && id >= 0)
    return (peer) => peer.family === 'unix' && credential(peer, kind as 'pid' | 'uid' | 'gid') === id;

  // isIP is strict: ipaddr.js alone would take "10" or "010.0.0.1" for an address.
  const [, address = '', prefix] = /^([^/%]*)(?:\/(\d+))?$/.exec(text) ?? [];
  const width = isIP(address) === 4 ? 32 : 128;
  const bits = Number(prefix ?? width);
  if (!isIP(address) || bits > width)
    throw badValue(key, 'addresses, networks, all, allipv4, allipv6, allunix, pid:N, uid:N or gid:N', text);
  // A network inside ::ffff:0:0/96 is one of IPv4.
  const network = bits >= 96 ? ipaddr.process(address) : ipaddr.parse(address);
  const significant = network.kind() === 'ipv4' && width === 128 ? bits - 96 : bits;
  return (peer) => {
    const own = addressOf(peer);
    return own?.kind() === network.kind() && own.match(network, significant);
  };
}

/** An IPv4 client of an IPv6 socket counts as IPv4. */
function addressOf(peer: Peer): ipaddr.IPv4 | ipaddr.IPv6 | undefined {
  return 'address' in peer ? ipaddr.process(peer.address.replace(/%.*/, '')) : undefined;
}

/** Where the system does not tell, the client is turned away: a deny rule must not be missed. */
function credential(peer: Peer & { family: 'unix' }, kind: 'pid' | 'uid' | 'gid'): number {
  const id = peer[kind];
  if (id === undefined)
    throw new DiskError('EPERM', `a client is turned away, because its ${kind} cannot be learnt here`);
  return id;
}

function describe(peer: Peer): string {
  if ('address' in peer) return `the client at ${peer.address}`;
  return peer.family === 'unix' && peer.uid !== undefined ? `the client pid:${peer.pid} uid:${peer.uid}` : 'the client';
}
