import { existsSync } from 'node:fs';
import { isIP } from 'node:net';
import { nativePath } from '../../base/bytes.js';
import { ConnectError } from '../../base/errors.js';
import { printable, quoted } from '../../base/text.js';
import { checkDestination } from '../destination.js';
import type { Destination, LoginOptions } from '../host.js';
import type { HostConfig } from './config.js';
import { ConfigReader } from './reader.js';
import { SETTINGS, type Settings } from './settings.js';
import { expand, expandPath, expandTilde, localUser, type Tokens, tokensFor } from './tokens.js';

const DEFAULTS = Object.fromEntries(
  Object.entries(SETTINGS).map(([name, { fallback }]) => [name, fallback]),
) as unknown as Settings;

const CLEARED_BY_NONE = [
  'controlPath',
  'knownHostsCommand',
  'localCommand',
  'pkcs11Provider',
  'proxyCommand',
  'proxyJump',
  'remoteCommand',
  'revokedHostKeys',
] as const;

/** Follows the steps of ssh's main(): options, the destination, the files, and the files again if they ask for it. */
export async function loadConfig(destination: Destination, options: LoginOptions): Promise<HostConfig> {
  checkDestination(destination);
  const { host: name, user, port } = destination;
  const env = options.env ?? process.env;
  const reader = new ConfigReader(name, env);
  const { values } = reader;
  const identities = existingIdentities(name, options, env);
  if (identities.length > 0) values.identityFile = identities;
  for (const option of options.sshOptions ?? []) await reader.readOption(option);
  if (user !== undefined) values.user ??= user;
  if (port !== undefined) values.port ??= port;
  checkDestination({ host: name, user: values.user });
  await reader.readFiles(options.configFile);

  const hostName = expand(values.hostName ?? '%h', { h: name });
  values.hostName = isIP(hostName) ? hostName : await canonicalName(hostName.toLowerCase(), withDefaults(values));
  if (reader.wantsFinalPass || (values.canonicalizeHostname ?? 'no') !== 'no') {
    reader.finalPass = true;
    await reader.readFiles(options.configFile);
  }
  const fallbacksUsed: string[] = [];
  for (const option of options.fallbackOptions ?? []) {
    const before = Object.keys(values).length;
    await reader.readOption(option);
    if (Object.keys(values).length > before) fallbacksUsed.push(option);
  }

  const settings = withDefaults(values);
  settings.user ||= localUser(env);
  const tokens = tokensFor({ ...settings, name }, env);
  expandSettings(settings, tokens, env);
  const given = new Set(Object.keys(values) as (keyof Settings)[]);
  return { ...settings, name, tokens, given, fallbacksUsed, foreign: [...reader.foreign] };
}

/** As in ssh, a missing -i is a warning, and leaves the usual keys in use. */
function existingIdentities(
  host: string,
  { identityFiles = [], onEvent }: LoginOptions,
  env: NodeJS.ProcessEnv,
): string[] {
  return [...new Set(identityFiles.map((name) => expandTilde(name, env)))].filter((path) => {
    if (/^pkcs11:|%|\$\{/.test(path) || [path, `${path}.pub`].some((file) => existsSync(nativePath(file)))) return true;
    onEvent?.({ type: 'warning', host: printable(host), text: `cannot use ${printable(path)}: no such file` });
    return false;
  });
}

function withDefaults(values: Partial<Settings>): Settings {
  const settings = { ...DEFAULTS, ...values };
  for (const name of CLEARED_BY_NONE) if (settings[name]?.toLowerCase() === 'none') settings[name] = undefined;
  if (settings.clearAllForwardings) {
    Object.assign(settings, { localForward: [], remoteForward: [], dynamicForward: [], tunnel: 'no' });
  }
  return settings;
}

function expandSettings(settings: Settings, tokens: Tokens, env: NodeJS.ProcessEnv): void {
  const path = (written: string): string => expandPath(written, tokens, env);
  const socketPath = (field: string): string => {
    const expanded = field.includes('/') ? expand(field, tokens, env) : field;
    // The colons of an IPv6 address in %h must not part the fields.
    return expanded.includes(':') && !/^\[|:/.test(field) ? `[${expanded}]` : expanded;
  };
  const forward = (spec: string): string => spec.replace(/\[[^\]]*\]|(?:\\.|[^:])+/gs, socketPath);
  settings.controlPath &&= path(settings.controlPath);
  settings.identityAgent &&= path(settings.identityAgent);
  settings.remoteCommand &&= expand(settings.remoteCommand, tokens);
  if (typeof settings.forwardAgent === 'string') settings.forwardAgent = path(settings.forwardAgent);
  settings.userKnownHostsFile = settings.userKnownHostsFile.map(path);
  settings.localForward = settings.localForward.map(forward);
  settings.remoteForward = settings.remoteForward.map(forward);
}

/** CanonicalizeHostname: the name under the first of CanonicalDomains in which it exists. */
async function canonicalName(host: string, settings: Settings): Promise<string> {
  const { canonicalizeHostname: mode, canonicalDomains, canonicalizeMaxDots, addressFamily } = settings;
  if (mode === 'no' || (mode === 'yes' && (settings.proxyCommand || settings.proxyJump))) return host;
  const absolute = host.endsWith('.');
  if (!absolute && host.split('.').length - 1 > canonicalizeMaxDots) return host;
  const { lookup } = await import('node:dns/promises');
  const family = { any: 0, inet: 4, inet6: 6 }[addressFamily];
  for (const candidate of absolute ? [host] : canonicalDomains.map((domain) => `${host}.${domain}`)) {
    const bare = candidate.replace(/\.$/, '').toLowerCase();
    if (await lookup(`${bare}.`, { family }).catch(() => undefined)) return bare;
  }
  if (settings.canonicalizeFallbackLocal) return host;
  throw new ConnectError(`look up ${quoted(host)}: it is in none of the CanonicalDomains`);
}
