import { UsageError } from '../../../base/errors.js';
import type { BlockDevice } from '../../device.js';
import type { ServerContext } from '../../plugin.js';
import { type Login, loginOf, sharesSecrets } from './address.js';
import type { Cookies } from './cookies.js';
import { STALL_MS } from './deadline.js';
import { Dialer } from './dialer.js';
import { FtpScheme } from './ftp.js';
import { headerValue, parseHeader } from './headers.js';
import { HttpScheme } from './http.js';
import { HttpClient, type HttpSettings } from './http-client.js';
import type { CurlConfig } from './params.js';
import { ConnectionPool } from './pool.js';
import { chooseProxy } from './proxy.js';
import { RangedWriter } from './ranged-put.js';
import { RemoteImage } from './remote-image.js';
import { RenewingScript } from './renewing-script.js';
import { Resolver } from './resolver.js';
import { prepareSecureContext } from './secure-context.js';
import { Trace } from './trace.js';

export interface ImageOpener {
  open(readonly: boolean): Promise<BlockDevice>;
  stop?(): void;
}

/** Checks the parameters and puts the parts together. Nothing is sent until a client comes. */
export async function configureRemote(
  url: URL,
  protocols: ReadonlySet<string>,
  config: CurlConfig,
  server: ServerContext,
): Promise<ImageOpener> {
  const { log, debugFlags } = server;
  const flags = { verbose: !!debugFlags.verbose, ids: !!debugFlags['verbose.ids'], times: !!debugFlags.times };
  const trace = new Trace((line) => log.debug(line), flags);
  const loginFor = (target: URL): Login | undefined =>
    sharesSecrets(url, target) ? loginOf(url, config.user, config.password) : loginOf(target);
  const pool = new ConnectionPool(config.connections);
  const shared = { loginFor, pool, trace, dialer: makeDialer(url, config, server, trace) };
  const cookies = await loadCookies(url, config, server);
  const stopped = new AbortController();
  const http = new HttpScheme(
    new HttpClient({ ...shared, ...requestSettings(config, server, stopped.signal), given: url, cookies }),
  );
  const image = new RemoteImage({
    url,
    protocols,
    followRedirects: config.followlocation,
    timeoutMs: config.timeout * 1000,
    http,
    ftp: new FtpScheme(shared),
    writer: new RangedWriter(http, config['ranged-put'], (text) => log.warn(text)),
    pool,
    trace,
  });
  server.signal.addEventListener('abort', () => image.interrupt(), { once: true });

  let told: string | undefined;
  const takesWrites = async (): Promise<boolean> => {
    const why = await image.whyReadOnly();
    if (why && why !== told) log.warn(`the export is read-only: ${why}`);
    told = why;
    return !why;
  };

  return {
    async open(readonly) {
      const size = await image.size();
      const writable = !readonly && image.overHttp && (await takesWrites());
      return {
        size,
        multiConn: true,
        read: (buffer, offset) => image.read(buffer, offset),
        write: writable ? (data, offset) => image.write(data, offset) : undefined,
        close: () => config.cookiejar && cookies?.save(config.cookiejar),
      };
    },
    stop() {
      stopped.abort(new Error('the server is stopping'));
      image.interrupt();
      pool.close();
      trace.printTimes();
    },
  };
}

function makeDialer(url: URL, config: CurlConfig, { env }: ServerContext, trace: Trace): Dialer {
  const proxies = { proxy: config.proxy, user: config['proxy-user'], password: config['proxy-password'], env };
  const unixSocketPath = config['unix-socket-path'];
  if (unixSocketPath && config.proxy) throw new UsageError('unix-socket-path= and proxy= cannot be used together');
  if (unixSocketPath && url.protocol.startsWith('ftp')) throw new UsageError('unix-socket-path= cannot carry FTP');
  const dialer = new Dialer({
    resolver: new Resolver(config.resolve, ({ any: 0, v4: 4, v6: 6 } as const)[config.ipresolve]),
    proxyFor: (target) => chooseProxy(target, proxies),
    unixSocketPath,
    keepAlive: config['tcp-keepalive'],
    noDelay: config['tcp-nodelay'],
    secureContext: prepareSecureContext({
      cainfo: config.cainfo,
      capath: config.capath,
      version: config['ssl-version'],
      ciphers: config['ssl-cipher-list'],
      tls13Ciphers: config['tls13-ciphers'],
      env,
    }),
    verify: config.sslverify,
    trace,
  });
  // A proxy's address that is not valid is named before anything listens.
  dialer.proxyFor(url);
  return dialer;
}

function requestSettings(
  config: CurlConfig,
  { env, log, debugFlags }: ServerContext,
  stop: AbortSignal,
): Pick<HttpSettings, 'version' | 'userAgent' | 'headers' | 'headerScript' | 'cookie' | 'cookieScript'> {
  const version = config['http-version'];
  if (version === '3' || version === '3only')
    throw new UsageError(`http-version=${version} is not supported: Node has no QUIC`);

  const script = <T>(kind: 'header' | 'cookie', fixed: boolean, parse: (lines: string[]) => T) => {
    const name = `${kind}-script` as const;
    const [command, renewSeconds] = [config[name], config[`${name}-renew`]];
    if (command === undefined && renewSeconds > 0) throw new UsageError(`${name}-renew= needs ${name}=`);
    if (command === undefined) return undefined;
    if (fixed) throw new UsageError(`${kind}= and ${name}= cannot be used together`);
    const show = debugFlags.scripts ? (line: string): void => log.debug(line) : undefined;
    const timeoutMs = config.timeout * 1000 || STALL_MS;
    return new RenewingScript({ name, command, renewSeconds, timeoutMs, url: config.url, env, stop, parse, show });
  };
  return {
    version,
    userAgent: config['user-agent'],
    headers: config.header,
    headerScript: script('header', config.header.length > 0, (lines) => lines.map(parseHeader)),
    cookie: config.cookie,
    cookieScript: script('cookie', config.cookie !== undefined, (lines) => lines.map(headerValue).join('; ')),
  };
}

async function loadCookies(url: URL, config: CurlConfig, { log }: ServerContext): Promise<Cookies | undefined> {
  if (config.cookiefile === undefined && config.cookiejar === undefined) return undefined;
  const cookies = new (await import('./cookies.js')).Cookies();
  for (const key of ['cookiefile', 'cookiejar'] as const) {
    const path = config[key];
    if (path === '-' || (path === '' && key === 'cookiejar')) throw new UsageError(`${key}= needs the name of a file`);
    if (path) await cookies.load(key, path, url, (text) => log.warn(text));
  }
  return cookies;
}
