import { LoginError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { withoutBrackets } from './endpoint.js';
import type { Destination } from './host.js';

function badDestination(text: string, cause: string): LoginError {
  return new LoginError(`read destination ${quoted(text)}: ${cause}`);
}

/** `[user@]host` or `ssh://[user@]host[:port]`. A user's name may hold an @ of its own. */
export function parseDestination(text: string): Destination {
  if (/^ssh:\/\//i.test(text)) return parseUri(text);
  const [, user, host = ''] = /^(?:(.*)@)?(.*)$/s.exec(text) ?? [];
  return checkDestination({ host: withoutBrackets(host), user });
}

/** As parseDestination, or with `:port` at its end. An IPv6 address then needs its brackets. */
export function parseHostAndPort(text: string): Destination {
  return /(^[^:]*|\]):\d+$/.test(text) ? checkDestination(split(text, text)) : parseDestination(text);
}

/** ProxyJump's hops, nearest first: `[user@]host[:port]` or URIs, with commas between them. */
export function parseJumpHosts(list: string): Destination[] {
  return list.split(',').map((hop) => (/^ssh:\/\//i.test(hop) ? parseUri(hop) : checkDestination(split(hop, hop))));
}

function parseUri(uri: string): Destination {
  const authority = uri.slice('ssh://'.length).replace(/\/$/, '');
  if (authority.includes('/')) throw badDestination(uri, 'an ssh:// URI has no path');
  const destination = split(authority, uri);
  try {
    // What follows a semicolon is connection parameters, which ssh ignores too.
    destination.user &&= decodeURIComponent(destination.user.replace(/;.*/s, ''));
  } catch {
    throw badDestination(uri, 'a % is not followed by the code of a character');
  }
  return checkDestination(destination);
}

function split(authority: string, whole: string): Destination {
  const [, user, bracketed, plain, port] = /^(?:(.*)@)?(?:\[(.*)\]|([^:]*))(?::(\d*))?$/s.exec(authority) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined) throw badDestination(whole, 'expected [user@]host[:port]');
  return { host, user, port: port ? Number(port) : undefined };
}

/** Refuses the names that OpenSSH refuses, since they could pass for an option or for shell syntax. */
export function checkDestination(destination: Destination): Destination {
  const { host, user, port } = destination;
  const text = user === undefined ? host : `${user}@${host}`;
  if (host === '' || user === '') throw badDestination(text, `the ${host ? 'user' : 'host'} name is empty`);
  if (/^-|['`"$\\;&<>|(){},\s\p{Cc}]/u.test(host)) throw badDestination(text, 'that is not a valid host name');
  if (/^-|\s-|\\$|['`";&<>|(){}\p{Cc}]/u.test(user ?? '')) throw badDestination(text, 'that is not a valid user name');
  if (port !== undefined && !(Number.isInteger(port) && port >= 1 && port <= 65_535)) {
    throw badDestination(`${text}:${port}`, 'a port is a number from 1 to 65535');
  }
  return destination;
}
