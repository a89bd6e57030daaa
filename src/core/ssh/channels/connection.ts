import type { FieldReader } from '../../base/field-reader.js';
import { quoted } from '../../base/text.js';
import type { AcceptHandler, Channel, Endpoint, Session, SessionOptions } from '../connection.js';
import { endpointText } from '../endpoint.js';
import { refusal } from '../failures.js';
import { MuxChannel } from './channel.js';
import type { Field } from './messages.js';
import { Multiplexer, type Router } from './multiplexer.js';
import { MuxSession } from './session.js';
import { encodeTerminalModes } from './terminal-modes.js';
import type { PacketLayer } from './wire.js';

export interface SessionSettings {
  name: string;
  /** SendEnv and SetEnv, for every session. */
  sessionEnv: Record<string, string>;
  /** The socket of the agent that a session may ask to have forwarded. */
  agentPath?: string;
}

/** The part of a Connection that needs only channels, which is the same for both transports. */
export abstract class ChannelConnection<Settings extends SessionSettings = SessionSettings> {
  readonly closed: Promise<Error | undefined>;
  protected readonly mux: Multiplexer;
  // The server may open only the kinds of channel that were asked for.
  protected agentOffered = false;
  protected acceptX11?: AcceptHandler;

  constructor(
    packets: PacketLayer,
    protected readonly settings: Settings,
  ) {
    this.mux = new Multiplexer(packets, settings.name, (type, fields) => this.route(type, fields));
    this.closed = this.mux.closed;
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
      return this.mux.open(MuxChannel, operation, 'direct-streamlocal@openssh.com', target.path, '', 0);
    }
    const from = origin && 'host' in origin ? origin : { host: '127.0.0.1', port: 65_535 };
    return this.mux.open(MuxChannel, operation, 'direct-tcpip', target.host, target.port, from.host, from.port);
  }

  close(): void {
    this.mux.close();
  }

  protected route(_type: string, _fields: FieldReader): ReturnType<Router> {
    return undefined;
  }

  /** All requests go out together, so a session takes two round trips whatever it asks for. */
  private async startSession(
    operation: string,
    [type, ...fields]: [string, ...Field[]],
    { env, pty, x11, forwardAgent, firstBytes, onRefused }: SessionOptions = {},
  ): Promise<Session> {
    const session = await this.mux.open(MuxSession, `open a session on ${quoted(this.settings.name)}`, 'session');
    if (forwardAgent && this.settings.agentPath) {
      this.agentOffered = true;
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
      throw refusal(this.settings.name, !started ? operation : hasTerminal ? 'forward X11' : 'open a terminal');
    }
    if (!hasDisplay) onRefused?.('x11');
    if (!hasTerminal) onRefused?.('pty');
    return session;
  }
}
