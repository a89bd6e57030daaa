import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { FTPContext, FTPError, type FTPResponse } from 'basic-ftp';
import { ignore } from '../../../base/async.js';
import { toBytes } from '../../../base/bytes.js';
import { printable } from '../../../base/text.js';
import { percentDecode } from '../../percent.js';
import { hostOf, type Login, portOf, serverOf } from './address.js';
import type { Deadline } from './deadline.js';
import type { Dialer } from './dialer.js';
import { type ConnectionPool, type Pooled, UnansweredError } from './pool.js';
import type { ReadRun } from './read-merger.js';
import type { Scheme, SizedVersion, Version } from './scheme.js';
import type { Trace } from './trace.js';

const ANONYMOUS: Login = { user: 'anonymous', password: 'ftp@example.com' };

export interface FtpSettings {
  loginFor(url: URL): Login | undefined;
  dialer: Dialer;
  pool: ConnectionPool;
  trace: Trace;
}

/** FTP; FTPS with TLS from the first byte (ftps:); and FTPS after AUTH TLS (ftpes:). */
export class FtpScheme implements Scheme {
  constructor(private readonly settings: FtpSettings) {}

  stat(url: URL, deadline: Deadline): Promise<SizedVersion> {
    return this.withSession(url, deadline, (session) => session.stat(url));
  }

  read(url: URL, run: ReadRun, check: (seen: Version) => void, deadline: Deadline): Promise<void> {
    return this.withSession(url, deadline, async (session) => {
      run.rewind();
      await session.retrieve(url, run, deadline);
      // A transfer does not say which file it came from, so the file is looked at afterwards.
      check(await session.stat(url));
      if (!run.full) throw new Error('the transfer ended before the range did');
    });
  }

  private withSession<T>(url: URL, { signal }: Deadline, work: (session: FtpSession) => Promise<T>): Promise<T> {
    const open = async (): Promise<FtpSession> => {
      const session = new FtpSession(url, this.settings);
      await session.guarded(signal, () => session.logIn(signal));
      return session;
    };
    return this.settings.pool.use(
      serverOf(url),
      open,
      (session) => session.guarded(signal, () => work(session)),
      signal,
    );
  }
}

/** One control connection. basic-ftp frames its replies; the sockets are ours, so that proxies and `resolve=` apply. */
class FtpSession implements Pooled {
  readonly capacity = 1;
  closed = false;
  /** Names are bytes, and Latin-1 passes each one through. */
  private readonly control = new FTPContext(0, 'latin1');
  private readonly id: number;
  private hasEpsv = true;

  constructor(
    private readonly server: URL,
    private readonly settings: FtpSettings,
  ) {
    this.id = settings.trace.nextId('connection');
    this.control.log = (text) => settings.trace.say(text.trim(), { connection: this.id });
  }

  /** After any failure the dialogue may be out of step, so the session ends. */
  async guarded<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    const close = (): void => this.close();
    signal.addEventListener('abort', close);
    try {
      return await work();
    } catch (error) {
      this.close();
      throw error;
    } finally {
      signal.removeEventListener('abort', close);
    }
  }

  close(): void {
    this.closed = true;
    this.control.close();
  }

  async logIn(signal: AbortSignal): Promise<void> {
    const { server, control } = this;
    const { dialer, loginFor } = this.settings;
    const socket = await dialer.reach(hostOf(server), portOf(server), dialer.proxyFor(server), signal);
    control.socket = server.protocol === 'ftps:' ? await dialer.secure(socket, hostOf(server), signal) : socket;
    await this.ask(undefined, 220);
    if (server.protocol === 'ftpes:') {
      await this.ask('AUTH TLS', 234);
      control.socket = await dialer.secure(socket, hostOf(server), signal);
    }
    const { user, password } = loginFor(server) ?? ANONYMOUS;
    if ((await this.ask(`USER ${asBytes(user)}`, 230, 331)).code === 331)
      await this.ask(`PASS ${asBytes(password)}`, 230, 202);
    if (control.hasTLS) {
      await this.ask('PBSZ 0', 200);
      await this.ask('PROT P', 200);
    }
    await this.ask('TYPE I', 200);
  }

  async stat(url: URL): Promise<SizedVersion> {
    const size = Number(/^213 +(\d+)\s*$/m.exec((await this.ask(`SIZE ${pathOf(url)}`, 213)).message)?.[1]);
    if (!Number.isSafeInteger(size)) throw new Error('SIZE: the answer is not a size');
    const { message } = await this.reply(`MDTM ${pathOf(url)}`);
    const [, year, month, day, hour, minute, second] =
      /^213 (\d{4})(\d\d)(\d\d)(\d\d)(\d\d)([\d.]+)/m.exec(message) ?? [];
    const modified = Date.parse(`${year}-${month}-${day}T${hour}:${minute}:${second}Z`) || undefined;
    return { place: `${serverOf(url)}${url.pathname}`, size, modified };
  }

  /** FTP has no end of range: the data connection is closed once there is enough. */
  async retrieve(url: URL, run: ReadRun, deadline: Deadline): Promise<void> {
    const { dialer, trace } = this.settings;
    const proxy = dialer.proxyFor(this.server);
    // The address in a PASV reply is not used: it is often wrong behind NAT, and could point anywhere.
    const host = (!proxy && this.control.socket.remoteAddress) || hostOf(this.server);
    const socket = await dialer.reach(host, await this.passivePort(), proxy, deadline.signal);
    let data: Socket = socket;
    try {
      if (run.offset > 0) await this.ask(`REST ${run.offset}`, 350);
      const command = `RETR ${pathOf(url)}`;
      const ended = this.reply(command);
      const failed = ended.then((reply) =>
        reply.code < 300 ? new Promise<never>(ignore) : Promise.reject(refused(command, reply)),
      );
      const receiving = (async () => {
        // Servers want proof that the data connection comes from the client that logged in (RFC 4217, section 10.2).
        const session = this.control.tlsSessionStore ?? (this.control.socket as TLSSocket).getSession?.();
        if (this.control.hasTLS) data = await dialer.secure(socket, hostOf(this.server), deadline.signal, { session });
        await receive(data, run, deadline);
      })();
      await trace.timed('data transfer', Promise.race([receiving, failed]));
      data.destroy();
      // Whatever it says: a server reports the transfer that we cut short as failed.
      await ended;
    } finally {
      data.removeAllListeners('data').destroy();
    }
  }

  private async passivePort(): Promise<number> {
    if (this.hasEpsv) {
      const [, , port] = /^229 .*\((.)\1\1(\d{1,5})\1\)/m.exec((await this.reply('EPSV')).message) ?? [];
      if (port) return Number(port);
      this.hasEpsv = false;
    }
    const [, high, low] = /(?:\d{1,3},){4}(\d{1,3}),(\d{1,3})/.exec((await this.ask('PASV', 227)).message) ?? [];
    if (!high) throw new Error('PASV: the answer names no port');
    return Number(high) * 256 + Number(low);
  }

  private async ask(command: string | undefined, ...wanted: number[]): Promise<FTPResponse> {
    const reply = await this.reply(command);
    if (!wanted.includes(reply.code)) throw refused(command, reply);
    return reply;
  }

  /** The final reply to a command, good or bad. */
  private reply(command: string | undefined): Promise<FTPResponse> {
    if (/[\r\n\0]/.test(command ?? '')) throw new Error('FTP cannot carry a line break in a name or a login');
    return this.control.handle(command, (reply, task) => {
      if (reply instanceof Error && !(reply instanceof FTPError))
        task.reject(new UnansweredError('the connection closed'));
      else if (reply.code === 421) task.reject(new UnansweredError(refused(command, reply).message));
      else if (reply.code >= 200) task.resolve(reply);
    });
  }
}

function receive(data: Socket, run: ReadRun, deadline: Deadline): Promise<void> {
  return new Promise((resolve, reject) => {
    deadline.signal.addEventListener('abort', () => reject(deadline.signal.reason));
    if (data.destroyed) resolve();
    data.on('close', () => resolve());
    data.on('data', (piece: Buffer) => {
      run.write(piece);
      deadline.progress(false);
      if (run.full) resolve();
    });
  });
}

function refused(command: string | undefined, { code, message }: FTPResponse): Error {
  const [verb = 'greeting'] = command?.split(' ') ?? [];
  // A server may echo what it was sent.
  const words = verb === 'PASS' ? `${code} the login was refused` : message.split('\n').at(-1)?.slice(0, 200);
  return new Error(`FTP ${verb}: ${printable(words ?? '')}`);
}

const asBytes = (text: string): string => toBytes(text).toString('latin1');

/** Relative to the login's folder, unless it begins with // or /%2F (RFC 1738, section 3.2.2). */
function pathOf(url: URL): string {
  return asBytes(percentDecode(url.pathname.slice(1).replace(/;type=i$/i, '')));
}
