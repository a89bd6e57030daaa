import { spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { nativePath } from '../../core/base/bytes.js';
import { describeCause, TshError } from '../../core/base/errors.js';
import { exactShellWord } from '../../core/base/shell-word.js';
import { quoted } from '../../core/base/text.js';
import type { Surroundings } from './command.js';
import { signalStatus } from './interrupts.js';
import { rawArguments } from './raw-arguments.js';

/** Holds the id of the process that waits for this one to detach. */
const WAITING_PARENT = 'TSH_WAITING_PARENT';
const READY = 'SIGUSR2';

export interface DetachOptions {
  /** Standard output and error stay as they are. By default they become /dev/null, as standard input does. */
  keepOutput?: boolean;
}

export type Detach = (options?: DetachOptions) => Promise<void>;

/**
 * Runs `work` so that it can go into the background. Node cannot fork, so the same command line starts again as a
 * child, which has the terminal for its prompts and errors until it calls `detach`. This process then returns 0, or
 * the child's status if that ends first. Whatever comes before this call therefore runs twice.
 * `descriptors` are inherited ones, above 2, that the child needs.
 */
export async function inBackground(
  surroundings: Surroundings,
  work: (detach: Detach) => Promise<number>,
  descriptors: number[] = [],
): Promise<number> {
  const { env, interrupts } = surroundings;
  const parent = Number(env[WAITING_PARENT]);
  if (!parent) return startAgain(surroundings, descriptors);
  delete env[WAITING_PARENT];
  // Ctrl-C comes twice, from the terminal and from the parent, and must count as one.
  const stopMerging = interrupts.intercept(() => interrupts.signal.aborted);
  return work(async ({ keepOutput = false } = {}) => {
    if (!(await leaveSession())) interrupts.intercept((name) => name !== 'SIGTERM');
    interrupts.signal.throwIfAborted();
    stopMerging();
    replaceWithNull(0);
    if (!keepOutput) await Promise.all([process.stdout, process.stderr].map(silence));
    if (process.ppid === parent) process.kill(parent, READY);
  });
}

function startAgain({ env, interrupts }: Surroundings, descriptors: number[]): Promise<number> {
  const words = [process.execPath, ...process.execArgv, process.argv[1] as string, ...rawArguments()];
  const stdio = Array.from({ length: Math.max(2, ...descriptors) + 1 }, (_, fd) =>
    fd <= 2 || descriptors.includes(fd) ? fd : 'ignore',
  );
  return new Promise((resolve, reject) => {
    process.once(READY, () => resolve(0));
    const child = spawn('/bin/sh', ['-c', `exec ${words.map(exactShellWord).join(' ')}`], {
      stdio,
      env: { ...env, [WAITING_PARENT]: String(process.pid) },
    });
    interrupts.intercept((name) => child.kill(name));
    child.on('error', reject).on('exit', (code, signal) => resolve(signal ? signalStatus(signal) : (code ?? 1)));
  });
}

/** setsid(2), which Node lacks. Without it, the terminal's signals still arrive and have to be ignored. */
async function leaveSession(): Promise<boolean> {
  try {
    const { default: koffi } = await import('koffi');
    return koffi.load(null).func('int setsid()')() >= 0;
  } catch {
    return false;
  }
}

/** Lets go of a pipe, so that `$(tsh ... -f)` ends. */
async function silence(stream: NodeJS.WriteStream & { fd: number }): Promise<void> {
  if (stream.writableLength > 0) await new Promise((flushed) => stream.write('', flushed));
  // libuv writes to a terminal through a descriptor of its own, which replacing the standard one does not reach.
  stream.write = (...parts: unknown[]): boolean => {
    const done = parts.at(-1);
    if (typeof done === 'function') process.nextTick(done);
    return true;
  };
  stream.isTTY = false;
  replaceWithNull(stream.fd);
}

function replaceWithNull(descriptor: number): void {
  closeSync(descriptor);
  // open(2) returns the lowest free descriptor.
  openSync('/dev/null', 'r+');
}

/** Writes this process's id. The returned function removes the file, unless another process has taken it over. */
export function writePidFile(path: string): () => void {
  const content = `${process.pid}\n`;
  try {
    writeFileSync(nativePath(path), content);
  } catch (error) {
    throw new TshError(`write pid file ${quoted(path)}: ${describeCause(error)}`, { cause: error });
  }
  return () => {
    try {
      if (readFileSync(nativePath(path), 'latin1') === content) rmSync(nativePath(path));
    } catch {
      // Somebody else has removed it.
    }
  };
}
