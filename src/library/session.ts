import type { Duplex, Readable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { MiB } from '../core/base/bytes.js';
import { RequestRefusedError, toError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import { TERMINAL_MODES } from '../core/ssh/channels/terminal-modes.js';
import type * as ssh from '../core/ssh/connection.js';
import { collect, opening } from './calls.js';
import * as is from './checks.js';

const MOST_OUTPUT = 64 * MiB;

/** A remote program. Write to its stdin, read its stdout, and read or resume `stderr`. */
export interface Session extends Duplex {
  readonly stderr: Readable;
  /** Settles once all output has arrived. Rejects if the connection is lost or the signal aborts. */
  readonly exited: Promise<ssh.ExitStatus>;
  /** `name` is as in "TERM" or "SIGTERM". A server may ignore it. */
  signal(name: string): void;
  resize(size: { rows: number; columns: number }): void;
}

export interface SessionOptions {
  /** The server drops the names that its AcceptEnv lacks. */
  env?: Record<string, string | undefined>;
  /** Asks for a terminal, by default an xterm of 24 rows and 80 columns. `modes` are named as in RFC 4254: `{ ECHO: 0 }`. */
  pty?: { term?: string; rows?: number; columns?: number; modes?: Record<string, number> };
  /** Sends the program TERM and ends the session. */
  signal?: AbortSignal;
}

export interface RunOptions extends SessionOptions {
  /** The command's stdin, which is otherwise empty. */
  input?: string | Uint8Array;
  /** The most that is kept of stdout, and of stderr; more is an error. By default 64 MiB. */
  maxBytes?: number;
}

export interface RunResult extends ssh.ExitStatus {
  stdout: Buffer;
  stderr: Buffer;
}

const SIZE_SHAPE = { rows: is.uint32, columns: is.uint32 };
const isModes = is.options(Object.fromEntries(TERMINAL_MODES.map((name) => [name, is.uint32])));
const SESSION_SHAPE: is.Shape<SessionOptions> = {
  env: is.recordOf(is.text),
  pty: is.options({ ...SIZE_SHAPE, term: is.text, modes: isModes }),
  signal: is.signal,
};
const isRunOptions = is.options<RunOptions>({ ...SESSION_SHAPE, input: is.data, maxBytes: is.count });

/** @internal `what` is the command, or the subsystem's name. */
export async function startSession(
  connection: ssh.Connection,
  type: 'exec' | 'shell' | 'subsystem',
  what: string,
  options: SessionOptions = {},
): Promise<ssh.Session> {
  is.text(type === 'exec' ? 'command' : 'name', what);
  const { env = {}, pty, signal } = is.options(SESSION_SHAPE)('options', options);
  const settings = {
    env: Object.fromEntries(Object.entries(env).filter((entry): entry is [string, string] => entry[1] !== undefined)),
    pty: pty && { term: pty.term ?? 'xterm', rows: pty.rows ?? 24, columns: pty.columns ?? 80, modes: pty.modes },
  };
  const start = (): Promise<ssh.Session> =>
    type === 'shell' ? connection.shell(settings) : connection[type](what, settings);
  const session = await opening(start, stop, signal).catch((error: unknown) => {
    if (error instanceof RequestRefusedError && error.message.startsWith('open a session'))
      error.hint = 'A server allows only so many sessions at once: sshd 10, by its MaxSessions.';
    throw error;
  });
  const exited = abortable(session.exited, signal);
  exited.catch(ignore);
  const abort = (): void => stop(session, toError(signal?.reason));
  signal?.addEventListener('abort', abort);
  session.on('error', ignore).once('close', () => signal?.removeEventListener('abort', abort));
  const [sendSignal, resize] = [session.signal.bind(session), session.resize.bind(session)];
  return Object.assign(session, {
    exited,
    signal: (name: string) => sendSignal(is.text('name', name).replace(/^SIG/, '')),
    resize: (size: ssh.TerminalSize) => resize(is.options(SIZE_SHAPE, 'rows', 'columns')('size', size)),
  });
}

/** @internal */
export async function runCommand(
  connection: ssh.Connection,
  host: string,
  command: string,
  options: RunOptions = {},
): Promise<RunResult> {
  const { input, maxBytes = MOST_OUTPUT, ...settings } = isRunOptions('options', options);
  const session = await startSession(connection, 'exec', command, settings);
  const gather = (stream: Readable): Promise<Buffer> =>
    collect(stream.iterator({ destroyOnReturn: false }), maxBytes, `read a command's output on ${quoted(host)}`);
  try {
    session.end(input);
    const [status, stdout, stderr] = await Promise.all([session.exited, gather(session), gather(session.stderr)]);
    return { ...status, stdout, stderr };
  } catch (error) {
    stop(session);
    throw error;
  }
}

function stop(session: ssh.Session, reason?: Error): void {
  session.signal('TERM');
  session.destroy(reason);
}
