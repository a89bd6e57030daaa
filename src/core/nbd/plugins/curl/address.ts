import { UsageError } from '../../../base/errors.js';
import { printable } from '../../../base/text.js';
import { endpointText, withoutBrackets } from '../../../ssh/endpoint.js';
import { percentDecode } from '../../percent.js';

const DEFAULT_PORTS: Record<string, number> = { http: 80, https: 443, ftp: 21, ftpes: 21, ftps: 990 };

export const SCHEMES: readonly string[] = [...Object.keys(DEFAULT_PORTS), 'file'];

export interface Login {
  user: string;
  password: string;
}

export function schemeOf(url: URL): string {
  return url.protocol.slice(0, -1);
}

/** The host without the brackets of an IPv6 address. */
export function hostOf(url: URL): string {
  return withoutBrackets(url.hostname).toLowerCase();
}

export function portOf(url: URL): number {
  return Number(url.port || DEFAULT_PORTS[schemeOf(url)]);
}

/** Unlike `url.origin`, this is defined for every scheme. */
export function serverOf(url: URL): string {
  return `${url.protocol}//${endpointText({ host: hostOf(url), port: portOf(url) })}`;
}

/** A URL for logs and errors. The login and the query, where signed URLs keep their token, are left out. */
export function shownUrl(url: URL): string {
  return printable(`${url.protocol}//${url.host}${url.pathname}${url.search ? '?…' : ''}`);
}

/** The login in a URL. `user` and `password` are the parameters, which win. */
export function loginOf(url: URL, user?: string, password?: string): Login | undefined {
  if (user === undefined && password === undefined && !url.username && !url.password) return undefined;
  return { user: user ?? percentDecode(url.username), password: password ?? percentDecode(url.password) };
}

/** Whether secrets meant for `given` may go to `url`: the same server, or its step up from port 80 to port 443. */
export function sharesSecrets(given: URL, url: URL): boolean {
  if (serverOf(given) === serverOf(url)) return true;
  const upgraded = given.protocol === 'http:' && url.protocol === 'https:' && !given.port && !url.port;
  return upgraded && given.hostname === url.hostname;
}

/** Like curl, takes a URL without a scheme for HTTP, or for FTP if its host begins with "ftp.". */
export function parseUrl(text: string): URL {
  const whole = /^([a-z][a-z\d+.-]*:\/\/|file:)/i.test(text)
    ? text
    : `${/^ftp\./i.test(text) ? 'ftp' : 'http'}://${text}`;
  const url = URL.canParse(whole) && !/^[/.]/.test(text) ? new URL(whole) : undefined;
  // The text is not repeated, because it may hold a password.
  if (!url || (url.protocol !== 'file:' && !url.hostname)) throw new UsageError('url=: not a valid URL');
  if (SCHEMES.includes(schemeOf(url))) return url;
  throw new UsageError(`url=: the protocol ${schemeOf(url)} is not supported`, {
    hint: /^(sftp|scp|ssh):/.test(url.protocol) ? 'Use the ssh plugin.' : `The protocols are ${SCHEMES.join(', ')}.`,
  });
}

const OTHER_CURL_PROTOCOLS =
  'dict gopher gophers imap imaps ldap ldaps mqtt pop3 pop3s rtmp rtmpe rtmps rtmpt rtmpte rtmpts rtsp scp sftp ' +
  'smb smbs smtp smtps telnet tftp ws wss';

/** The schemes that `protocols=` allows. It may name those that only curl has: allowing them changes nothing. */
export function parseProtocols(list = 'all'): Set<string> {
  const names = list
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  const known = ['all', ...SCHEMES, ...OTHER_CURL_PROTOCOLS.split(' ')];
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new UsageError(`protocols=: unknown protocol "${printable(unknown)}"`);
  if (names.length === 0) throw new UsageError('protocols=: the list is empty');
  return new Set(names.includes('all') ? SCHEMES : names.includes('ftps') ? [...names, 'ftpes'] : names);
}
