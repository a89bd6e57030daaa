import { existsSync, readFileSync } from 'node:fs';
import { toBytes } from '../base/bytes.js';
import { UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Endpoint } from '../ssh/connection.js';
import { endpointText } from '../ssh/endpoint.js';

export type ForwardFlag = '-L' | '-R' | '-D';

/** Without `host`, loopback (or what GatewayPorts says). An empty `host` is every interface. */
export type ListenAddress = { host?: string; port: number } | { path: string };

export interface Forward {
  /** -R listens on the server, the others here. */
  flag: ForwardFlag;
  listen: ListenAddress;
  /** Without it, each client names its own target by SOCKS. */
  target?: Endpoint;
}

const FORMS: Record<ForwardFlag, string> = {
  '-L': 'The form is -L [BIND:]PORT:HOST:HOSTPORT. The path of a socket, with a "/" in it, may stand for either end.',
  '-R': 'The form is -R [BIND:]PORT[:HOST:HOSTPORT]. The path of a socket, with a "/" in it, may stand for either end.',
  '-D': 'The form is -D [BIND:]PORT, or the path of a socket.',
};

/** sun_path holds 108 bytes on Linux, and libuv cuts a longer path short without a word. */
export const LONGEST_PATH = 107;
const LONGEST_HOST = 255;
const SERVICES = '/etc/services';

/** What is wrong with one part of a spec. */
class Fault extends Error {}

/** Reads the value of -L, -R or -D as ssh does. `env` fills in `${NAME}`. */
export function parseForward(flag: ForwardFlag, text: string, env: NodeJS.ProcessEnv = process.env): Forward {
  try {
    return { flag, ...readEnds(flag, splitFields(expandVariables(text, env).trim())) };
  } catch (error) {
    if (!(error instanceof Fault)) throw error;
    throw new UsageError(`${flag} ${quoted(text)}: ${error.message}`, { hint: FORMS[flag] });
  }
}

/** The part of a host's config that names forwards, each in the syntax of its flag. */
export interface ForwardConfig {
  localForward: readonly string[];
  remoteForward: readonly string[];
  dynamicForward: readonly string[];
  clearAllForwardings?: boolean;
}

/** The forwards that were typed and then the config's. As in ssh, one given twice counts once. */
export function allForwards(typed: Forward[], config: ForwardConfig, env?: NodeJS.ProcessEnv): Forward[] {
  if (config.clearAllForwardings) return [];
  const all = [
    ...typed,
    ...config.localForward.map((text) => parseForward('-L', text, env)),
    ...config.remoteForward.map((text) => parseForward('-R', text, env)),
    ...config.dynamicForward.map((text) => parseForward('-D', text, env)),
  ];
  const texts = all.map(formatForward);
  return all.filter((forward, i) => wantsFreePort(forward) || texts.indexOf(formatForward(forward)) === i);
}

function expandVariables(text: string, env: NodeJS.ProcessEnv): string {
  return text.replace(/\$\{([^}]*)\}/g, (_, name: string) => {
    const value = env[name];
    if (typeof value !== 'string') throw new Fault(`the variable ${quoted(name)} is not set`);
    return value;
  });
}

/** Fields lie between colons. Brackets keep a whole field as it is, and a backslash one character. */
function splitFields(text: string): string[] {
  const field = /\[([^\]]*)\](?::|$)|(?!\[)((?:\\.|[^:\\])*)(?::|$)/sy;
  const fields: string[] = [];
  while (field.lastIndex < text.length) {
    const rest = text.slice(field.lastIndex);
    const match = field.exec(text);
    if (!match) {
      const wrong = rest.startsWith('[') ? 'needs a "]" at the end of its address' : 'ends in a backslash';
      throw new Fault(`${quoted(rest)} ${wrong}`);
    }
    fields.push(match[1] ?? (match[2] as string).replace(/\\(.)/gs, '$1'));
  }
  return fields;
}

function readEnds(flag: ForwardFlag, fields: string[]): Omit<Forward, 'flag'> {
  if (fields.length === 0) throw new Fault('the port is missing');
  if (fields.length > (flag === '-D' ? 2 : 4)) {
    const bare = fields.length > 4 || fields.slice(1).includes('');
    throw new Fault(bare ? 'too many colons (an IPv6 address goes in [brackets])' : 'a SOCKS proxy takes no target');
  }
  const last = fields.at(-1) as string;
  if (flag !== '-D' && fields.length > 1 && isPath(last)) {
    return { listen: readListen(fields.slice(0, -1)), target: readPath(last) };
  }
  if (fields.length > 2) {
    const listen = readListen(fields.slice(0, -2));
    return { listen, target: { host: readHost(fields.at(-2) as string), port: readPort(last, "target's port", 1) } };
  }
  const [first = ''] = fields;
  if (flag !== '-D' && fields.length === 2 && (isPath(first) || /^\d+$/.test(first))) {
    throw new Fault(`the target ${quoted(last)} lacks its ${/^\d+$/.test(last) ? 'host' : 'port'}`);
  }
  if (flag === '-L') throw new Fault('the target is missing');
  return { listen: readListen(fields) };
}

function readListen(fields: string[]): ListenAddress {
  const [first = '', second] = fields;
  if (fields.length > 2) throw new Fault(`${quoted(fields.join(':'))} is too much to listen on`);
  if (second === undefined) return isPath(first) ? readPath(first) : { port: readPort(first, 'port to listen on', 0) };
  return { host: first === '' || first === '*' ? '' : readHost(first), port: readPort(second, 'port to listen on', 0) };
}

function isPath(field: string): boolean {
  return field.includes('/');
}

function readPath(path: string): { path: string } {
  if (/[\0\udc80-\udcff]/u.test(path)) throw new Fault(`the path ${quoted(path)} is not UTF-8 text`);
  if (toBytes(path).length > LONGEST_PATH) throw new Fault(`a socket's path may have ${LONGEST_PATH} bytes at most`);
  return { path };
}

function readHost(host: string): string {
  if (host === '') throw new Fault("the target's host is empty");
  if (!isHostName(host)) throw new Fault(`${quoted(host)} is not a host`);
  return host;
}

/** Whether a resolver could be asked for it. */
export function isHostName(host: string): boolean {
  return host.length <= LONGEST_HOST && /^[^\s/[\]\p{C}]+$/u.test(host);
}

function readPort(text: string, role: string, least: number): number {
  const port = /^\+?\d+$/.test(text) ? Number(text) : servicePort(text);
  if (port !== undefined && port >= least && port <= 65_535) return port;
  throw new Fault(`the ${role}, ${quoted(text)}, is not a number from ${least} to 65535`);
}

/** ssh takes a name from services(5) for a port. */
export function servicePort(name: string): number | undefined {
  const lines = existsSync(SERVICES) ? readFileSync(SERVICES, 'latin1').split('\n') : [];
  for (const line of lines) {
    const [service, port = '', ...aliases] = line.replace(/#.*/, '').trim().split(/\s+/);
    if (port.endsWith('/tcp') && [service, ...aliases].includes(name)) return Number.parseInt(port, 10);
  }
  return undefined;
}

/** `host:port`, `[::1]:port` or a path, safe to print. */
export function formatAddress(address: ListenAddress): string {
  if ('path' in address) return endpointText(address);
  return address.host === undefined ? String(address.port) : endpointText({ ...address, host: address.host || '*' });
}

/** As it would be typed: "-L 5555:imap:143". */
export function formatForward({ flag, listen, target }: Forward): string {
  return `${flag} ${formatAddress(listen)}${target ? `:${formatAddress(target)}` : ''}`;
}

/** Whether the system is to pick the port. */
export function wantsFreePort({ listen }: Forward): boolean {
  return 'port' in listen && listen.port === 0;
}
