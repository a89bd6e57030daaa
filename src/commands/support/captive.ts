import { spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { processStatus } from '../../core/base/process-status.js';
import { exactShellWord } from '../../core/base/shell-word.js';
import type { Surroundings } from './command.js';
import { signalStatus } from './interrupts.js';

/**
 * Runs a --run command in /bin/sh, on tsh's own standard streams and with `variables` in its environment, and returns
 * its status. Signals are the command's while it runs, so that one which survives Ctrl-C keeps what tsh serves it.
 * `stop` ends it with SIGTERM.
 */
export function runCaptive(
  command: string,
  variables: Record<string, string>,
  { env, interrupts }: Surroundings,
  stop?: AbortSignal,
): Promise<number> {
  interrupts.signal.throwIfAborted();
  const exports = Object.entries(variables).map(([name, value]) => `export ${name}=${exactShellWord(value)}; `);
  const script = `${exports.join('')}exec /bin/sh -c ${exactShellWord(command)}`;
  const child = spawn('/bin/sh', ['-c', script], { stdio: 'inherit', env });
  const terminate = (): void => signalTree(child.pid, 'SIGTERM');
  const stopPassingOn = interrupts.intercept((name) => {
    if (name !== 'SIGINT' || !hearsTerminal()) signalTree(child.pid, name);
    return true;
  });
  stop?.addEventListener('abort', terminate);
  return new Promise<number>((resolve, reject) => {
    child.on('error', reject).on('exit', (code, signal) => resolve(signal ? signalStatus(signal) : (code ?? 1)));
  }).finally(() => {
    stopPassingOn();
    stop?.removeEventListener('abort', terminate);
  });
}

/** Whether Ctrl-C goes to our process group, and so reaches the command without our help. */
function hearsTerminal(): boolean {
  const self = processStatus('self');
  return self ? self.inForeground === true : process.stderr.isTTY;
}

/** A shell passes no signal on to what it waits for, so its descendants get theirs directly. */
function signalTree(root: number | undefined, name: NodeJS.Signals): void {
  if (root === undefined) return;
  const everyone = processStatus('self') ? readdirSync('/proc').filter((entry) => /^\d+$/.test(entry)) : [];
  const parents = everyone.map((pid) => ({ pid: Number(pid), parent: processStatus(Number(pid))?.parent }));
  const tree = new Set([root]);
  for (const member of tree) for (const { pid, parent } of parents) if (parent === member) tree.add(pid);
  for (const pid of tree) {
    try {
      process.kill(pid, name);
    } catch {
      // It has ended meanwhile.
    }
  }
}
