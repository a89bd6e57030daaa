import { spawn } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { abortable, backOffMs, ignore, sleep } from '../base/async.js';
import { toBytes } from '../base/bytes.js';
import { describeCause, LoginError } from '../base/errors.js';
import { Tail } from '../base/tail.js';
import { printable } from '../base/text.js';
import type { Connection, ExitStatus } from '../ssh/connection.js';
import type { Host } from '../ssh/host.js';
import { NodeError, toNodeError } from './errors.js';
import { HERE } from './hosts.js';
import { MARK_START, UNFIT } from './scripts.js';

export const LOGINS_AT_ONCE = 32;
const MOST_LOGIN_TRIES = 6;
const KEPT_STDERR = 2048;

/** A running POSIX sh that reads its script from `stdin`. Its streams never emit an error unheard. */
export interface Shell {
  stdin: Writable;
  stdout: Readable;
  stderr: Readable;
  /** Settles once its output has been read. Rejects if the connection is lost. */
  ended: Promise<ExitStatus>;
  /** Ends its input, and lets go of it without waiting. */
  close(): void;
}

/** Somewhere that sh can be started: all that tsh asks of a node. */
export interface Machine {
  readonly name: string;
  /** Its Node, where that is known without looking. */
  readonly nodePath?: string;
  /** `script` is the start of its input. */
  openShell(script: string, signal?: AbortSignal): Promise<Shell>;
}

// A child's pipes are sockets, which a command cannot open as /dev/stdout, so real pipes are put in between.
const THROUGH_PIPES = '{ { sh 3>&- 4>&-; echo $? >&3; } 2>&1 >&4 | cat >&2 3>&- 4>&-; } 4>&1 | cat 3>&-';

export function localMachine(env?: NodeJS.ProcessEnv): Machine {
  return {
    name: HERE,
    nodePath: process.execPath,
    async openShell(script) {
      // Detached, so that Ctrl-C reaches it as it does a remote one: as the end of its input.
      const child = spawn('/bin/sh', ['-c', THROUGH_PIPES], { env, detached: true, stdio: Array(4).fill('pipe') });
      await new Promise((resolve, reject) => child.on('spawn', resolve).on('error', reject));
      const { stdin, stdout, stderr } = child;
      stdin.on('error', ignore).write(asOneCommand(script));
      const status = text(child.stdio[3] as Readable).catch(ignore);
      return {
        stdin,
        stdout,
        stderr,
        ended: drained(stdout, stderr).then(async () => ((await status) ? { code: Number(await status) } : {})),
        close() {
          for (const stream of child.stdio) stream?.destroy();
          child.unref();
        },
      };
    },
  };
}

/** Each shell has a connection of its own, and one session on it, so that MaxSessions 1 is enough. */
export function sshMachine(name: string, host: () => Promise<Host>): Machine {
  return {
    name,
    async openShell(script, signal) {
      const connection = await logIn(await host(), signal);
      return abortable(startShell(connection, script), signal).catch((error) => {
        connection.close();
        throw error;
      });
    },
  };
}

/** Many nodes behind one sshd, such as a jump host, pass its MaxStartups, and it hangs up on some at random. */
async function logIn(host: Host, signal: AbortSignal | undefined): Promise<Connection> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await host.connect({ signal });
    } catch (error) {
      const hungUp = !(error instanceof LoginError) && /MaxStartups|reset|closed/i.test(describeCause(error));
      if (!hungUp || attempt === MOST_LOGIN_TRIES) throw error;
      await sleep(backOffMs(attempt, 250) * (0.5 + Math.random()), signal);
    }
  }
}

async function startShell(connection: Connection, script: string): Promise<Shell> {
  // This is all that the login shell sees, and it means the same to sh, csh and fish.
  const session = await connection.exec('exec sh', { firstBytes: asOneCommand(script) });
  const { stderr } = session;
  for (const stream of [session, stderr]) stream.on('error', ignore);
  const ended = Promise.all([session.exited, drained(session, stderr)]).then(([status]) => status);
  ended.catch(ignore);
  return { stdin: session, stdout: session, stderr, ended, close: () => connection.close() };
}

function drained(...streams: Readable[]): Promise<unknown> {
  return Promise.all(streams.map((stream) => new Promise((done) => stream.on('end', done).on('close', done))));
}

/** A login script may wait for ever, for input or for a dead file server. */
export async function answerInTime<T>(answer: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  const patience = new AbortController();
  const timer = setTimeout(() => patience.abort(new Error('its shell did not answer within a minute')), 60_000);
  return abortable(abortable(answer, patience.signal), signal).finally(() => clearTimeout(timer));
}

/** A script as one command, so that none of it runs unless all of it arrives. */
export function asOneCommand(script: string): Buffer {
  return toBytes(`{\n${script}\n}\n`);
}

/** Reads the shell's stderr, and resolves when the shell has ended, with what to say if it should not have. */
export function explainEnd(node: string, shell: Shell): Promise<NodeError> {
  const stderr = new Tail(shell.stderr, KEPT_STDERR);
  // An account that may not run commands says so on stdout, as nologin and internal-sftp do.
  let refusal = '';
  let pieces = 0;
  shell.stdout.on('data', (piece: Buffer) => {
    refusal = ++pieces === 1 && !piece.includes(MARK_START) ? piece.toString('utf8', 0, KEPT_STDERR) : '';
  });
  return shell.ended.then(
    (status) => {
      const lines = (stderr.text || refusal).trim().split('\n');
      const complaint = printable(lines.findLast((line) => /Error\b/.test(line)) ?? lines.at(-1) ?? '');
      if (status.code === UNFIT) return new NodeError(node, complaint, { permanent: true });
      return new NodeError(node, `its shell ended with ${describeStatus(status)}${complaint && `: ${complaint}`}`);
    },
    (error) => toNodeError(node, error),
  );
}

export function describeStatus({ code, signal }: ExitStatus): string {
  return signal ? `signal ${printable(signal)}` : code === undefined ? 'no exit status' : `exit status ${code}`;
}
