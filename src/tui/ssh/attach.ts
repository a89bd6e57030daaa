import type { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../../core/base/async.js';
import type { ExitStatus, Session } from '../../core/ssh/connection.js';
import type { LocalTerminal, StandardStreams } from './local-terminal.js';

export interface AttachOptions {
  /** Given when the session has a pty: it is made raw, and its size is passed on. */
  terminal?: LocalTerminal;
  /** What the program reads. None is an end of file at once. */
  input?: Readable;
  signal?: AbortSignal;
}

/** Joins a remote program to the standard streams until it has ended and all its output is written. */
export async function attach(
  session: Session,
  { stdout, stderr }: StandardStreams,
  { terminal, input, signal }: AttachOptions,
): Promise<ExitStatus> {
  const resize = (): void => terminal && session.resize(terminal.size());
  try {
    terminal?.setRaw(true);
    if (terminal) process.on('SIGWINCH', resize);
    feed(input, session);
    const ends = [session.exited, drain(session, stdout), drain(session.stderr, stderr)] as const;
    const [status] = await abortable(Promise.all(ends), signal);
    return status;
  } finally {
    process.off('SIGWINCH', resize);
    input?.unpipe(session).pause();
    terminal?.setRaw(false);
  }
}

/** Input that cannot be read, such as a folder, is at its end. */
export function feed(input: Readable | undefined, channel: Writable): void {
  if (input) input.on('error', () => channel.end()).pipe(channel);
  else channel.end();
}

/** Resolves when `source` has ended and `sink` has been given all of it. */
export function drain(source: Readable, sink: Writable): Promise<void> {
  return new Promise((resolve, reject) => {
    if (source.errored) reject(source.errored);
    // What nobody reads any more must still be taken, or the program would block.
    sink.once('error', () => process.nextTick(() => source.resume()));
    source.on('end', resolve).on('error', reject).pipe(sink, { end: false }).on('error', ignore);
  });
}
