import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { abortable, ignore } from '../../../base/async.js';
import { KiB } from '../../../base/bytes.js';
import { hostOf, type Login, portOf, serverOf, sharesSecrets } from './address.js';
import type { Cookies } from './cookies.js';
import type { Deadline } from './deadline.js';
import type { Dialer } from './dialer.js';
import { basicAuthorization, type CustomHeader, type Header, mergeHeaders } from './headers.js';
import { Http1Connection, Http2Connection, type HttpConnection, type HttpResponse } from './http-connection.js';
import type { ConnectionPool } from './pool.js';
import type { ProxyServer } from './proxy.js';
import type { RenewingScript } from './renewing-script.js';
import { Redirect } from './scheme.js';
import type { Trace } from './trace.js';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const MOST_RENEWALS = 10;
/** An unwanted body up to this size is read and dropped, which is cheaper than a new connection. */
const WORTH_DRAINING = 64 * KiB;

export interface HttpSettings {
  /** The URL as given. Only its server gets the secrets. */
  given: URL;
  version: 'none' | '1.0' | '1.1' | '2.0' | '2TLS' | '2-prior-knowledge';
  loginFor(url: URL): Login | undefined;
  userAgent?: string;
  headers: CustomHeader[];
  headerScript?: RenewingScript<CustomHeader[]>;
  cookie?: string;
  cookieScript?: RenewingScript<string>;
  cookies?: Cookies;
  dialer: Dialer;
  pool: ConnectionPool;
  trace: Trace;
}

export interface Exchange {
  method: 'HEAD' | 'GET' | 'PUT' | 'DELETE';
  headers?: Header[];
  body?: Uint8Array;
}

/** One run of each script, as requests share it. */
interface Tokens {
  headers?: Promise<CustomHeader[]>;
  cookie?: Promise<string>;
}

class TokensRefused extends Error {}

/** "HTTP 404 Not Found". The server's own words are left out: they may echo a secret. */
export function describeStatus(status: number): string {
  return `HTTP ${status} ${STATUS_CODES[status] ?? ''}`.trim();
}

export const succeeded = (status: number): boolean => status >= 200 && status < 300;

/** Sends requests with the login, headers and cookies that their server may have. */
export class HttpClient {
  private readonly acceptedTokens = new WeakSet<object>();

  constructor(private readonly settings: HttpSettings) {}

  /** `consume` has the connection until it ends. A redirect is thrown, and a refused token is renewed. */
  async exchange<T>(
    url: URL,
    exchange: Exchange,
    { signal }: Deadline,
    consume: (response: HttpResponse) => T | Promise<T>,
  ): Promise<T> {
    const { pool, trace, cookies } = this.settings;
    const queued = performance.now();
    let refusals = 0;
    const work = async (connection: HttpConnection): Promise<T> => {
      const tokens = this.tokensFor(url);
      const response = await this.send(connection, url, exchange, tokens, signal, queued);
      try {
        const { status, headers } = response;
        cookies?.receive(url, headers['set-cookie']);
        if (REDIRECTS.has(status) && headers.location) throw new Redirect(redirectTarget(headers.location, url));
        // A signed URL refuses HEAD whatever the token, and a GET follows anyway.
        if (exchange.method !== 'HEAD' && this.renews(status, tokens, refusals)) throw new TokensRefused();
        return await trace.timed('data transfer', Promise.resolve(consume(response)));
      } finally {
        await discard(response, exchange.method === 'HEAD', signal);
      }
    };
    for (; ; refusals++) {
      try {
        return await pool.use(serverOf(url), () => this.open(url, signal), work, signal);
      } catch (error) {
        if (!(error instanceof TokensRefused)) throw error;
      }
    }
  }

  private tokensFor(url: URL): Tokens {
    const { given, headerScript, cookieScript } = this.settings;
    return sharesSecrets(given, url) ? { headers: headerScript?.current(), cookie: cookieScript?.current() } : {};
  }

  /** Whether to try again with new tokens: once, and then only while those refused had worked before. */
  private renews(status: number, tokens: Tokens, refusals: number): boolean {
    const used = [tokens.headers, tokens.cookie].filter((token) => token !== undefined);
    if (status !== 401 && status !== 403) {
      for (const token of used) this.acceptedTokens.add(token);
      return false;
    }
    if (refusals >= MOST_RENEWALS || !used.some((token) => refusals === 0 || this.acceptedTokens.has(token)))
      return false;
    this.settings.headerScript?.discard(tokens.headers);
    this.settings.cookieScript?.discard(tokens.cookie);
    return true;
  }

  private async send(
    connection: HttpConnection,
    url: URL,
    { method, body, headers: particular = [] }: Exchange,
    tokens: Tokens,
    signal: AbortSignal,
    queued: number,
  ): Promise<HttpResponse> {
    const { trace } = this.settings;
    const headers = [...(await abortable(this.headersFor(url, tokens), signal)), ...particular];
    if (body) headers.push(['Content-Length', String(body.length)]);
    const target = `${this.forwardingProxy(url) ? url.origin : ''}${url.pathname}${url.search}`;
    const ids = { connection: connection.id, transfer: trace.nextId('transfer') };
    if (trace.verbose) {
      trace.say(`> ${method} ${target} ${connection.protocol}`, ids);
      for (const [name, value] of headers) trace.say(`> ${name}: ${value}`, ids);
    }
    trace.add('pretransfer', queued);
    const response = await trace.timed(
      'first byte received',
      connection.send({ method, target, headers, body, signal }),
    );
    if (trace.verbose) {
      trace.say(`< ${describeStatus(response.status)}`, ids);
      for (const [name, value] of Object.entries(response.headers)) trace.say(`< ${name}: ${value}`, ids);
    }
    return response;
  }

  private async headersFor(url: URL, tokens: Tokens): Promise<Header[]> {
    const { given, loginFor, userAgent, headers, cookie, cookies } = this.settings;
    const [scriptHeaders, scriptCookie] = await Promise.all([tokens.headers, tokens.cookie]);
    const trusted = sharesSecrets(given, url);
    const authorization = (login: Login | undefined): string | undefined => login && basicAuthorization(login);
    const own = Object.entries({
      Host: url.host,
      Authorization: authorization(loginFor(url)),
      'Proxy-Authorization': authorization(this.forwardingProxy(url)?.login),
      'User-Agent': userAgent,
      Accept: '*/*',
      Cookie: [cookies?.headerFor(url), trusted && (scriptCookie ?? cookie)].filter(Boolean).join('; '),
    }).filter((header): header is Header => Boolean(header[1]));
    return mergeHeaders(own, scriptHeaders ?? headers, trusted);
  }

  /** The proxy that is given plain requests to pass on. All else goes through a tunnel. */
  private forwardingProxy(url: URL): ProxyServer | undefined {
    if (url.protocol !== 'http:' || this.settings.version === '2-prior-knowledge') return undefined;
    const proxy = this.settings.dialer.proxyFor(url);
    return proxy?.kind.startsWith('http') ? proxy : undefined;
  }

  private async open(url: URL, signal: AbortSignal): Promise<HttpConnection> {
    const { dialer, version, trace } = this.settings;
    const proxy = this.forwardingProxy(url);
    let socket: Socket = await (proxy
      ? dialer.reachProxy(proxy, signal)
      : dialer.reach(hostOf(url), portOf(url), dialer.proxyFor(url), signal));
    let http2 = version === '2-prior-knowledge';
    if (url.protocol === 'https:') {
      const ALPNProtocols = version.startsWith('1') ? ['http/1.1'] : ['h2', 'http/1.1'];
      const secured = await dialer.secure(socket, hostOf(url), signal, { ALPNProtocols });
      [socket, http2] = [secured, secured.alpnProtocol === 'h2'];
    }
    const id = trace.nextId('connection');
    if (http2) return new Http2Connection(socket, id, url);
    return new Http1Connection(socket, id, version === '1.0' ? 'HTTP/1.0' : 'HTTP/1.1');
  }
}

function redirectTarget(location: string, from: URL): URL {
  // Node gives a header a byte a character; bytes outside ASCII must keep their values in the next request.
  const escaped = location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  if (!URL.canParse(escaped, from.href)) throw new Error('the server redirects to an address that is not valid');
  return new URL(escaped, from);
}

async function discard({ body, headers }: HttpResponse, bodiless: boolean, signal: AbortSignal): Promise<void> {
  if (body.readableEnded || body.destroyed) return;
  if (bodiless || Number(headers['content-length']) <= WORTH_DRAINING || (body as { complete?: boolean }).complete) {
    await finished(body.resume(), { writable: false, signal }).catch(ignore);
  }
  if (!body.readableEnded) body.destroy();
}
