import type { Duplex } from 'node:stream';
import type * as ssh from '../core/ssh/connection.js';
import { connectionClosed } from '../core/ssh/failures.js';
import type { Destination, Host, LoginOptions } from '../core/ssh/host.js';
import { asListener, opening } from './calls.js';
import * as is from './checks.js';
import { type Forward, Forwards, type ListenAddress, type Listener, toEndpoint } from './forward.js';
import { hostFor, LOGIN_SHAPE } from './login.js';
import { pull, push, type ScpFile, type ScpFolder, type ScpOptions, type ScpPullOptions, type ScpPush } from './scp.js';
import {
  type RunOptions,
  type RunResult,
  runCommand,
  type Session,
  type SessionOptions,
  startSession,
} from './session.js';
import { openSftp, type Sftp } from './sftp.js';

/**
 * One login. A call rejects with a RequestRefusedError when the server says no, and the connection goes on; it
 * rejects with a ConnectionLostError when the connection has ended, which is for good.
 */
export interface Connection {
  /** Why it ended: a ConnectionLostError, or undefined after close(). Never rejects. */
  readonly closed: Promise<Error | undefined>;
  /** Runs a command in the user's shell to its end. A status other than 0 is a result, not an error. */
  run(command: string, options?: RunOptions): Promise<RunResult>;
  /** Starts a command in the user's shell. */
  exec(command: string, options?: SessionOptions): Promise<Session>;
  /** Starts the user's login shell. */
  shell(options?: SessionOptions): Promise<Session>;
  subsystem(name: string, options?: SessionOptions): Promise<Session>;
  sftp(options?: { signal?: AbortSignal }): Promise<Sftp>;
  /** Runs `scp -t` on a remote folder, which must exist, and sends it what `send` pushes. */
  scpPush(folder: string, send: (push: ScpPush) => Promise<unknown>, options?: ScpOptions): Promise<void>;
  /** Runs `scp -f` on a path or a pattern. An entry that is not accepted before the next is asked for is denied. */
  scpPull(pattern: string, options?: ScpPullOptions): AsyncIterable<ScpFile | ScpFolder>;
  /** Has the server connect to `target`, and gives that connection as a stream. */
  dial(target: ssh.Endpoint, options?: { signal?: AbortSignal }): Promise<Duplex>;
  /** Has the server listen, and gives each of its clients to `accept` as a stream. */
  listen(
    address: ListenAddress,
    accept: (client: Duplex, peer: ssh.Endpoint | undefined) => void,
    options?: { signal?: AbortSignal },
  ): Promise<Listener>;
  /** Listens here and connects from the server: ssh's -L and -D. */
  forwardLocal(forward: Forward): Promise<Listener>;
  /** Listens on the server and connects from here: ssh's -R. */
  forwardRemote(forward: Forward): Promise<Listener>;
  /** Ends everything on the connection at once, and leaves nothing that keeps the process alive. */
  close(): void;
}

/**
 * Logs in to `[user@]host[:port]` or an `ssh://` URI as ssh would, by the user's config, keys and agent.
 * Rejects with a LoginError when trying again cannot help, else with a ConnectError. `signal` stops only the login.
 */
export async function connect(
  destination: string | Destination,
  options: LoginOptions & { signal?: AbortSignal } = {},
): Promise<Connection> {
  const { signal, ...login } = is.options({ ...LOGIN_SHAPE, signal: is.signal })('options', options);
  signal?.throwIfAborted();
  const host = await hostFor(destination, login);
  return present(await host.connect({ signal }), host);
}

function present(connection: ssh.Connection, host: Host): Connection {
  const forwards = new Forwards(connection, host.config);
  let ended: Error | undefined;
  const end = (loss?: Error): void => {
    ended ??= loss ?? connectionClosed(host.name);
    forwards.close();
  };
  const forward = (side: 'local' | 'remote', wanted: Forward): Promise<Listener> =>
    ended ? Promise.reject(ended) : forwards.add(side, wanted);
  void connection.closed.then(end);
  return {
    closed: connection.closed,
    run: (command, options) => runCommand(connection, host.name, command, options),
    exec: (command, options) => startSession(connection, 'exec', command, options),
    shell: (options) => startSession(connection, 'shell', '', options),
    subsystem: (name, options) => startSession(connection, 'subsystem', name, options),
    sftp: async (options) => openSftp(connection, host, is.onlySignal('options', options)?.signal),
    scpPush: (folder, send, options) => push(connection, host.name, folder, send, options),
    scpPull: (pattern, options) => pull(connection, host.name, pattern, options),
    dial: async (target, options) =>
      opening(
        () => connection.dial(toEndpoint('target', target)),
        (late) => late.destroy(),
        is.onlySignal('options', options)?.signal,
      ),
    listen: async (address, accept, options) =>
      opening(
        () => connection.listen(toEndpoint('address', address), asListener(is.callback('accept', accept))),
        (late) => late.close(),
        is.onlySignal('options', options)?.signal,
      ),
    forwardLocal: (wanted) => forward('local', wanted),
    forwardRemote: (wanted) => forward('remote', wanted),
    close() {
      connection.close();
      end();
    },
  };
}
