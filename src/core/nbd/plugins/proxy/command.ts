import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, rename, rm } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { nativePath } from '../../../base/bytes.js';
import { describeCause } from '../../../base/errors.js';
import { killGroup } from '../../../base/process-group.js';
import { exactShellWord } from '../../../base/shell-word.js';
import { printable } from '../../../base/text.js';
import type { ServerContext } from '../../plugin.js';

const WAIT_FOR_EXIT_MS = 5000;
const LONGEST_LINE = 500;

export interface RunningCommand {
  /** Its listening socket, which is there until `unlink`. */
  path: string;
  unlink(): Promise<void>;
  /** Ends it, and says how it failed if it had already done so. */
  stop(): Promise<string | undefined>;
}

/**
 * What the shell runs. A server takes the socket only if LISTEN_PID is its own, so it must replace the shell.
 * That is done for a single command; a longer script has to say `exec` itself.
 */
export function activationScript(command: string, args: readonly string[]): string {
  const isProgram = args.length > 0 || existsSync(nativePath(command));
  const line = isProgram ? [command, ...args].map(exactShellWord).join(' ') : command.trim();
  const unquoted = line.replace(/\\.|'[^']*'|"(?:\\.|[^"\\])*"|\$\([^()]*\)|[<>]&/gs, 'x');
  const single = !/[;&|\n(]|^exec\s/.test(unquoted);
  return `export LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=nbd; ${single ? 'exec env ' : ''}${line}`;
}

/** Starts an NBD server with a listening socket as descriptor 3, as systemd would (sd_listen_fds(3)). */
export async function startCommand(script: string, { env, log }: ServerContext): Promise<RunningCommand> {
  const folder = await mkdtemp(join(tmpdir(), 'tsh-nbd-'));
  const [bound, path] = [join(folder, 'new'), join(folder, 'socket')];
  const listener = createServer().listen(bound);
  await once(listener, 'listening');
  // Closing our own copy of the listener removes the name that it was bound to.
  await rename(bound, path);
  const { fd } = (listener as unknown as { _handle: { fd: number } })._handle;
  // In a group of its own, Ctrl-C does not end it before the last writes have reached it.
  const child = spawn('/bin/sh', ['-c', script], { env, stdio: ['ignore', 'pipe', 'pipe', fd], detached: true });
  listener.close();

  let lastLine = '';
  for (const output of [child.stdout, child.stderr]) {
    output?.setEncoding('utf8').on('data', (text: string) => {
      for (const line of text.split('\n').filter(Boolean)) {
        lastLine = printable(line.slice(0, LONGEST_LINE));
        log.warn(`command=: ${lastLine}`);
      }
    });
  }
  const ended = once(child, 'close').then(
    ([status]) => (status ? `it ended with status ${status}${lastLine && `: ${lastLine}`}` : undefined),
    describeCause,
  );
  let running = true;
  void ended.then(() => {
    running = false;
  });
  return {
    path,
    unlink: () => rm(folder, { recursive: true, force: true }),
    async stop() {
      if (running) killGroup(child.pid, 'SIGTERM');
      const timer = setTimeout(() => {
        killGroup(child.pid);
        child.stdout?.destroy();
        child.stderr?.destroy();
      }, WAIT_FOR_EXIT_MS);
      return ended.finally(() => clearTimeout(timer));
    },
  };
}
