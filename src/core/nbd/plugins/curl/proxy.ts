import { BlockList, isIP } from 'node:net';
import { UsageError } from '../../../base/errors.js';
import { hostOf, type Login, loginOf, schemeOf } from './address.js';

const KINDS = ['http', 'https', 'socks4', 'socks4a', 'socks5', 'socks5h'] as const;

export interface ProxyServer {
  kind: (typeof KINDS)[number];
  host: string;
  port: number;
  login?: Login;
}

export interface ProxySettings {
  /** The empty string turns proxies off, those of the environment too. */
  proxy?: string;
  user?: string;
  password?: string;
  env: NodeJS.ProcessEnv;
}

/** The proxy for a URL, by the rules of libcurl-env(3). */
export function chooseProxy(url: URL, { proxy, user, password, env }: ProxySettings): ProxyServer | undefined {
  const own = `${schemeOf(url).replace('ftpes', 'ftps')}_proxy`;
  // HTTP_PROXY is not read, because under CGI a request's Proxy header sets it.
  const names = [own, ...(own === 'http_proxy' ? [] : [own.toUpperCase()]), 'all_proxy', 'ALL_PROXY'];
  const variable = proxy === undefined ? names.find((name) => env[name]) : undefined;
  const text = variable ? env[variable] : proxy;
  if (!text || isExempt(hostOf(url), env.no_proxy || env.NO_PROXY || '')) return undefined;

  const source = variable ? `$${variable}` : 'proxy=';
  const [, scheme = 'http', rest] = /^(?:([a-z\d]+):\/\/)?(.*)$/is.exec(text.trim()) ?? [];
  const kind = KINDS.find((known) => known === scheme.toLowerCase());
  if (!kind) throw new UsageError(`${source}: a proxy's protocol is one of ${KINDS.join(', ')}`);
  // Under a scheme that URL does not know, an explicit port 80 or 443 is kept.
  const address = URL.canParse(`proxy://${rest}`) ? new URL(`proxy://${rest}`) : undefined;
  if (!address?.hostname) throw new UsageError(`${source}: not a valid proxy address`);
  const port = Number(address.port || (kind === 'https' ? 443 : 1080));
  return { kind, host: hostOf(address), port, login: loginOf(address, user, password) };
}

/** Whether `no_proxy` names the host, a domain above it, or a network that holds it. */
function isExempt(host: string, list: string): boolean {
  if (list.trim() === '*') return true;
  const entries = list
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  if (isIP(host)) return entries.some((entry) => networkHolds(entry, host));
  const dotted = (name: string): string => `.${name.replace(/^\.|\.$/g, '')}`;
  return entries.some((entry) => dotted(host).endsWith(dotted(entry)));
}

function networkHolds(entry: string, address: string): boolean {
  const [, network = '', bits] = /^\[?([^\]/]*)\]?(?:\/(\d+))?$/.exec(entry) ?? [];
  const [family, mostBits] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  if (isIP(network) !== isIP(address) || Number(bits) > mostBits) return false;
  const networks = new BlockList();
  networks.addSubnet(network, Number(bits ?? mostBits), family);
  return networks.check(address, family);
}
