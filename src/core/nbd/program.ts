import { spawn } from 'node:child_process';
import { setMaxListeners } from 'node:events';
import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../base/async.js';
import { KiB, nativePath } from '../base/bytes.js';
import { exactShellWord } from '../base/shell-word.js';
import { DiskError } from './device.js';
import { loadNative } from './native.js';

export interface ProgramOptions {
  env: NodeJS.ProcessEnv;
  input?: Buffer;
  /** Descriptors to pass on, instead of collecting the output. */
  stdout?: number;
  stderr?: number;
  /** The program is ended once it has printed more than this. */
  mostOutput?: number;
  /** The server's. See `withGrace`. */
  stopping: AbortSignal;
}

export interface ProgramResult {
  status: number | null;
  signal: NodeJS.Signals | null;
  /** Longer than `mostOutput` only if the program was ended for that. */
  stdout: Buffer;
  /** Its start. */
  stderr: Buffer;
}

const MOST_STDERR = 16 * KiB;
const GRACE_MS = 5000;

/** Runs a user's program to its end. Arguments reach it byte for byte. */
export async function runProgram(command: string[], options: ProgramOptions): Promise<ProgramResult> {
  const native = await loadNative();
  const exact = command.every((word) => nativePath(word) === word);
  const [program = '', ...args] = exact ? command : ['/bin/sh', '-c', `exec ${command.map(exactShellWord).join(' ')}`];
  const given = [options.input ? undefined : 'ignore', options.stdout, options.stderr] as const;
  // Node gives a child sockets, and on Linux `>/dev/stderr` or `dd of=/dev/stdout` cannot open those.
  const pipes = given.map((passed) => (passed === undefined ? native?.pipe() : undefined));
  const childEnds = pipes.map((pipe, fd) => pipe?.[fd === 0 ? 0 : 1]);
  const streams: (Socket | undefined)[] = pipes.map(
    (pipe, fd) => pipe && new Socket({ fd: pipe[fd === 0 ? 1 : 0], readable: fd > 0, writable: fd === 0 }),
  );
  try {
    const stdio = given.map((passed, fd) => passed ?? childEnds[fd] ?? 'pipe');
    const child = closingAfter(childEnds, () => spawn(program, args, { env: options.env, stdio }));
    for (const fd of [0, 1, 2]) streams[fd] ??= (child.stdio?.[fd] as Socket | null) ?? undefined;
    const [stdin, stdout, stderr] = streams;
    (stdin as Writable | undefined)?.on('error', ignore).end(options.input);
    const tooMuch = (): void => {
      child.kill('SIGKILL');
      stdout?.destroy();
    };
    const ended = Promise.all([
      new Promise<[number | null, NodeJS.Signals | null]>((resolve, reject) =>
        child.on('error', reject).on('exit', (...how) => resolve(how)),
      ),
      collect(stdout, options.mostOutput ?? Infinity, tooMuch),
      collect(stderr, MOST_STDERR, ignore),
    ]);
    const [[status, signal], ...output] = await withGrace(ended, options.stopping).finally(() => child.kill('SIGKILL'));
    return { status, signal, stdout: output[0], stderr: output[1] };
  } finally {
    for (const stream of streams) stream?.destroy();
  }
}

/** Once the server is told to stop, a program gets a few seconds more, so that it cannot hold the server up. */
async function withGrace<T>(work: Promise<T>, stopping: AbortSignal): Promise<T> {
  setMaxListeners(0, stopping);
  await abortable(work, stopping).catch(ignore);
  if (!stopping.aborted) return work;
  let timer: NodeJS.Timeout;
  const tooLate = new Promise<never>((_, reject) => {
    const error = new DiskError('ESHUTDOWN', `it had not ended ${GRACE_MS / 1000} s after the server was told to stop`);
    timer = setTimeout(reject, GRACE_MS, error);
  });
  return Promise.race([work, tooLate]).finally(() => clearTimeout(timer));
}

function closingAfter<T>(descriptors: (number | undefined)[], work: () => T): T {
  try {
    return work();
  } finally {
    for (const fd of descriptors) if (fd !== undefined) closeSync(fd);
  }
}

function collect(stream: Readable | undefined, most: number, tooMuch: () => void): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let length = 0;
  return new Promise((resolve, reject) => {
    if (!stream) return resolve(Buffer.alloc(0));
    stream.on('error', reject).on('close', () => resolve(Buffer.concat(pieces)));
    stream.on('data', (piece: Buffer) => {
      if (length <= most) pieces.push(piece);
      length += piece.length;
      if (length > most) tooMuch();
    });
  });
}
