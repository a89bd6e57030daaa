import { connect } from 'node:net';
import { type Duplex, pipeline } from 'node:stream';
import type { Client } from 'ssh2';
import { ignore } from '../../base/async.js';
import { RequestRefusedError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { formatDuration } from '../../base/units.js';
import type {
  AcceptHandler,
  Channel,
  Connection,
  Endpoint,
  RemoteListener,
  Session,
  SessionOptions,
} from '../connection.js';
import { endpointText } from '../endpoint.js';
import { BuiltinChannel } from './channel.js';
import type { Field } from './messages.js';
import { Multiplexer } from './multiplexer.js';
import { BuiltinSession } from './session.js';
import type { OpenRequest } from './ssh2-internals.js';
import { encodeTerminalModes } from './terminal-modes.js';
import { LONGEST_TIMER_MS, type RekeyLimit } from './wire.js';

export interface ConnectionSettings {
  name: string;
  serverAliveInterval: number;
  serverAliveCountMax: number;
  rekeyLimit: RekeyLimit;
  /** SendEnv and SetEnv, for every session. */
  sessionEnv: Record<string, string>;
  /** The socket of the agent that a session may ask to have forwarded. */
  agentPath?: string;
}

interface Listening {
  endpoint: Endpoint;
  accept: AcceptHandler;
}

/** The built-in transport, over an ssh2 client that has just logged in. */
export class BuiltinConnection implements Connection {
  readonly transport = 'builtin';
  readonly closed: Promise<Error | undefined>;
  private readonly mux: Multiplexer;
  private readonly listeners = new Set<Listening>();
  // The server may open only the kinds of channel that were asked for.
  private forwardedAgent?: string;
  private acceptX11?: AcceptHandler;

  constructor(
    client: Client,
    socket: Duplex,
    private readonly settings: ConnectionSettings,
  ) {
    this.mux = new Multiplexer(client, socket, settings.name, settings.rekeyLimit, (request) => this.route(request));
    this.closed = this.mux.closed;
    if (settings.serverAliveInterval > 0) this.watchForSilence(socket);
  }

  exec(command: string, options?: SessionOptions): Promise<Session> {
    return this.startSession('run a command', ['exec', command], options);
  }

  shell(options?: SessionOptions): Promise<Session> {
    return this.startSession('start a shell', ['shell'], options);
  }

  subsystem(name: string, options?: SessionOptions): Promise<Session> {
    return this.startSession(`start subsystem ${quoted(name)}`, ['subsystem', name], options);
  }

  dial(target: Endpoint, origin?: Endpoint): Promise<Channel> {
    const operation = `connect to "${endpointText(target)}" from ${quoted(this.settings.name)}`;
    // OpenSSH's PROTOCOL, 2.4: two reserved fields follow the path.
    if ('path' in target) {
      return this.mux.open(BuiltinChannel, operation, 'direct-streamlocal@openssh.com', target.path, '', 0);
    }
    const from = origin && 'host' in origin ? origin : { host: '127.0.0.1', port: 65_535 };
    return this.mux.open(BuiltinChannel, operation, 'direct-tcpip', target.host, target.port, from.host, from.port);
  }

  async listen(wanted: Endpoint, accept: AcceptHandler): Promise<RemoteListener> {
    const request = 'path' in wanted ? 'streamlocal-forward@openssh.com' : 'tcpip-forward';
    const listening = await this.mux.request(request, listenFields(wanted), (reply) => {
      if (!reply) return undefined;
      const chosen = 'port' in wanted && wanted.port === 0 && reply.length >= 4;
      const granted = { endpoint: chosen ? { ...wanted, port: reply.readUInt32BE() } : wanted, accept };
      this.listeners.add(granted);
      return granted;
    });
    if (!listening) throw this.refusal(`listen at "${endpointText(wanted)}"`);
    const close = async (): Promise<void> => {
      if (!this.listeners.delete(listening)) return;
      await this.mux.request(`cancel-${request}`, listenFields(listening.endpoint), ignore).catch(ignore);
    };
    return { endpoint: listening.endpoint, close };
  }

  ping(): Promise<number> {
    const began = performance.now();
    return this.mux.request('keepalive@openssh.com', [], () => performance.now() - began);
  }

  close(): void {
    this.mux.close();
  }

  /** All requests go out together, so a session takes two round trips whatever it asks for. */
  private async startSession(
    operation: string,
    [type, ...fields]: [string, ...Field[]],
    { env, pty, x11, forwardAgent, firstBytes, onRefused }: SessionOptions = {},
  ): Promise<Session> {
    const session = await this.mux.open(BuiltinSession, `open a session on ${quoted(this.settings.name)}`, 'session');
    if (forwardAgent && this.settings.agentPath) {
      this.forwardedAgent = this.settings.agentPath;
      session.tell('auth-agent-req@openssh.com');
    }
    if (x11) this.acceptX11 = x11.accept;
    const display = !x11 || session.ask('x11-req', false, x11.protocol, x11.cookie, x11.screen);
    const terminal =
      !pty || session.ask('pty-req', pty.term, pty.columns, pty.rows, 0, 0, encodeTerminalModes(pty.modes));
    for (const [name, value] of Object.entries({ ...this.settings.sessionEnv, ...env }))
      session.tell('env', name, value);
    const program = session.ask(type, ...fields);
    if (firstBytes) session.write(firstBytes);

    const [hasDisplay, hasTerminal, started] = await Promise.all([display, terminal, program]);
    if (!started || (!onRefused && !(hasDisplay && hasTerminal))) {
      session.destroy();
      throw this.refusal(!started ? operation : hasTerminal ? 'forward X11' : 'open a terminal');
    }
    if (!hasDisplay) onRefused?.('x11');
    if (!hasTerminal) onRefused?.('pty');
    return session;
  }

  private refusal(operation: string): RequestRefusedError {
    return new RequestRefusedError(`${operation} on ${quoted(this.settings.name)}: refused by the server`);
  }

  private route({ type, data }: OpenRequest): ((channel: Channel) => void) | undefined {
    const { forwardedAgent } = this;
    if (type === 'auth-agent@openssh.com' && forwardedAgent) {
      return (channel) => pipeline(channel, connect({ path: forwardedAgent, allowHalfOpen: true }), channel, ignore);
    }
    const accept = type === 'x11' ? this.acceptX11 : this.listenerFor(type, data)?.accept;
    const peer = data.srcIP === undefined ? undefined : { host: data.srcIP, port: data.srcPort ?? 0 };
    return accept && ((channel) => accept(channel, peer));
  }

  private listenerFor(type: string, { socketPath, destIP, destPort }: OpenRequest['data']): Listening | undefined {
    if (!type.startsWith('forwarded-')) return undefined;
    const candidates = [...this.listeners].filter(({ endpoint }) =>
      'path' in endpoint ? endpoint.path === socketPath : endpoint.port === destPort,
    );
    // Some servers report the address that they bound, not the one that was asked for.
    return candidates.find(({ endpoint }) => listenFields(endpoint)[0] === destIP) ?? candidates[0];
  }

  /** ServerAliveInterval and ServerAliveCountMax. Any byte from the server is a sign of life. */
  private watchForSilence(socket: Duplex): void {
    const intervalMs = Math.min(this.settings.serverAliveInterval * 1000, LONGEST_TIMER_MS);
    let silences = 0;
    const timer = setInterval(() => {
      if (++silences <= this.settings.serverAliveCountMax) this.ping().catch(ignore);
      else this.mux.lose(`no answer for ${formatDuration(silences * intervalMs)}`);
    }, intervalMs).unref();
    socket.on('data', () => {
      silences = 0;
      timer.refresh();
    });
    this.closed.then(() => clearInterval(timer));
  }
}

/** On the wire, every address is the empty string (RFC 4254, section 7.1). */
function listenFields(endpoint: Endpoint): Field[] {
  return 'path' in endpoint ? [endpoint.path] : [endpoint.host === '*' ? '' : endpoint.host, endpoint.port];
}
