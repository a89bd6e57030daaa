import type { Duplex, Readable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { MiB } from '../core/base/bytes.js';
import { toError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import type * as ssh from '../core/ssh/connection.js';
import { checkCount, collect, opening } from './calls.js';

const MOST_OUTPUT = 64 * MiB;

/** A remote program. Write to its stdin, read its stdout, and read or resume `stderr`. */
export interface Session extends Duplex {
  readonly stderr: Readable;
  /** Settles once all output has arrived. Rejects if the connection is lost or the signal aborts. */
  readonly exited: Promise<ssh.ExitStatus>;
  /** `name` has no "SIG". A server may ignore it. */
  signal(name: string): void;
  resize(size: { rows: number; columns: number }): void;
}

export interface SessionOptions {
  /** The server drops the names that its AcceptEnv lacks. */
  env?: Record<string, string>;
  /** Asks for a terminal, by default an xterm of 24 rows and 80 columns. */
  pty?: { term?: string; rows?: number; columns?: number };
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

/** @internal */
export async function startSession(
  start: (options: ssh.SessionOptions) => Promise<ssh.Session>,
  { env, pty, signal }: SessionOptions = {},
): Promise<ssh.Session> {
  const terminal = pty && { term: pty.term ?? 'xterm', rows: pty.rows ?? 24, columns: pty.columns ?? 80 };
  const session = await opening(() => start({ env, pty: terminal }), stop, signal);
  const exited = abortable(session.exited, signal);
  exited.catch(ignore);
  const abort = (): void => stop(session, toError(signal?.reason));
  signal?.addEventListener('abort', abort);
  session.on('error', ignore).once('close', () => signal?.removeEventListener('abort', abort));
  return Object.assign(session, { exited });
}

/** @internal */
export async function runCommand(
  connection: ssh.Connection,
  host: string,
  command: string,
  { input, maxBytes = MOST_OUTPUT, ...options }: RunOptions = {},
): Promise<RunResult> {
  checkCount('maxBytes', maxBytes);
  const session = await startSession((settings) => connection.exec(command, settings), options);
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
