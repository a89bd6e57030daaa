import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { connect, isIP, type Socket, type SocketConnectOpts } from 'node:net';
import { type ConnectionOptions, connect as connectTls, type SecureContext, type TLSSocket } from 'node:tls';
import { abortable, ignore } from '../../../base/async.js';
import { printable } from '../../../base/text.js';
import { ADDRESS_ATTEMPT_MS, endpointText } from '../../../ssh/endpoint.js';
import { describeTlsError } from '../../certificates.js';
import { basicAuthorization } from './headers.js';
import type { ProxyServer } from './proxy.js';
import type { Resolver } from './resolver.js';
import type { Trace } from './trace.js';

const KEEPALIVE_IDLE_MS = 60_000;

export interface DialerSettings {
  resolver: Resolver;
  proxyFor(url: URL): ProxyServer | undefined;
  unixSocketPath?: string;
  keepAlive: boolean;
  noDelay: boolean;
  secureContext(): SecureContext;
  verify: boolean;
  trace: Trace;
}

/** Makes the sockets of every protocol, so that proxies, name resolution and TLS work alike for all. */
export class Dialer {
  constructor(private readonly settings: DialerSettings) {}

  proxyFor(url: URL): ProxyServer | undefined {
    return this.settings.unixSocketPath ? undefined : this.settings.proxyFor(url);
  }

  /** A byte stream to a server, tunnelled through `proxy` if there is one. */
  async reach(host: string, port: number, proxy: ProxyServer | undefined, signal: AbortSignal): Promise<Socket> {
    if (!proxy) return this.connect(host, port, signal);
    const socket = await this.reachProxy(proxy, signal);
    const tunnel = proxy.kind.startsWith('socks')
      ? this.socksTunnel(socket, proxy, host, port)
      : httpTunnel(socket, proxy, endpointText({ host, port }));
    await settle(socket, `proxy ${endpointText(proxy)}`, tunnel, signal);
    return socket;
  }

  async reachProxy({ kind, host, port }: ProxyServer, signal: AbortSignal): Promise<Socket> {
    const socket = await this.connect(host, port, signal);
    return kind === 'https' ? this.secure(socket, host, signal) : socket;
  }

  /** Starts TLS on a socket. `extra` has what only some protocols need: ALPN, or a session to resume. */
  async secure(socket: Socket, host: string, signal: AbortSignal, extra: ConnectionOptions = {}): Promise<TLSSocket> {
    const { secureContext, verify, trace } = this.settings;
    const servername = isIP(host) ? undefined : host;
    const options = { ...extra, socket, host, servername, secureContext: secureContext(), rejectUnauthorized: verify };
    const secured = connectTls(options).on('error', ignore);
    await trace.timed('SSL negotiation', settle(secured, `TLS with ${host}`, once(secured, 'secureConnect'), signal));
    trace.say(`${secured.getProtocol()} with ${host}, using ${secured.getCipher().name}`);
    return secured;
  }

  private async connect(host: string, port: number, signal: AbortSignal): Promise<Socket> {
    const { unixSocketPath, trace } = this.settings;
    const target = unixSocketPath ? { path: unixSocketPath } : await this.tcpTarget(host, port, signal);
    const name = unixSocketPath || endpointText({ host, port });
    const socket = connect(target).on('error', ignore);
    await trace.timed('connection', settle(socket, `connect to ${name}`, once(socket, 'connect'), signal));
    trace.say(`connected to ${name}${socket.remoteAddress ? ` (${socket.remoteAddress})` : ''}`);
    return socket;
  }

  private async tcpTarget(host: string, port: number, signal: AbortSignal): Promise<SocketConnectOpts> {
    const { resolver, keepAlive, noDelay, trace } = this.settings;
    const addresses = await trace.timed('name resolution', abortable(resolver.addresses(host, port), signal));
    return {
      host: addresses.length === 1 ? addresses[0]?.address : host,
      port,
      lookup: (_host, _options, done) => process.nextTick(done, null, addresses),
      autoSelectFamily: true,
      autoSelectFamilyAttemptTimeout: ADDRESS_ATTEMPT_MS,
      noDelay,
      keepAlive,
      keepAliveInitialDelay: KEEPALIVE_IDLE_MS,
    };
  }

  private async socksTunnel(socket: Socket, proxy: ProxyServer, host: string, port: number): Promise<void> {
    const { SocksClient } = (await import('socks')).default;
    const type = proxy.kind.startsWith('socks4') ? 4 : 5;
    let target: string | undefined = host;
    if (proxy.kind === 'socks4' || proxy.kind === 'socks5') {
      const addresses = await this.settings.resolver.addresses(host, port);
      target = addresses.find(({ family }) => type === 5 || family === 4)?.address;
    }
    if (target === undefined) throw new Error(`SOCKS 4 needs an IPv4 address for ${host}`);
    await SocksClient.createConnection({
      command: 'connect',
      existing_socket: socket,
      destination: { host: target, port },
      proxy: { type, host: proxy.host, port: proxy.port, userId: proxy.login?.user, password: proxy.login?.password },
    }).catch((error: Error) => {
      // The library's error carries its options, and so the password.
      throw new Error(error.message);
    });
  }
}

async function httpTunnel(socket: Socket, { login }: ProxyServer, target: string): Promise<void> {
  const headers = { Host: target, ...(login && { 'Proxy-Authorization': basicAuthorization(login) }) };
  const asking = request({ method: 'CONNECT', path: target, headers, createConnection: () => socket });
  asking.removeHeader('Connection');
  const [response, , early] = (await once(asking.on('error', ignore).end(), 'connect')) as [
    IncomingMessage,
    Socket,
    Buffer,
  ];
  if (response.statusCode !== 200) throw new Error(`CONNECT ${target} was refused with HTTP ${response.statusCode}`);
  socket.unshift(early);
}

/** Waits for one step of setting a socket up. If the step fails, the socket is closed and the error names the step. */
async function settle(socket: Socket, step: string, work: Promise<unknown>, signal: AbortSignal): Promise<void> {
  try {
    await abortable(work, signal);
  } catch (cause) {
    socket.destroy();
    throw new Error(printable(`${step}: ${describeTlsError(cause)}`), { cause });
  }
}
