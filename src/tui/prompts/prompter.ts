import { closeSync, openSync } from 'node:fs';
import { abortable, ignore } from '../../core/base/async.js';
import type { Prompt, Prompter } from '../../core/ssh/prompter.js';
import type { Terminal } from '../terminal.js';

const prompters = new WeakMap<Terminal, Prompter>();

/** Asks whoever is at this terminal, or SSH_ASKPASS, one prompt at a time. Nothing is loaded until one comes. */
export function prompterFor(terminal: Terminal): Prompter {
  let queue: Promise<unknown> = Promise.resolve();
  const prompter = prompters.get(terminal) ?? {
    ask(prompt, signal) {
      const turn = queue.then(() => askNow(terminal, prompt, signal));
      queue = turn.catch(ignore);
      return abortable(turn, signal);
    },
  };
  prompters.set(terminal, prompter);
  return prompter;
}

/** The choice is ssh's: SSH_ASKPASS_REQUIRE in ssh(1). */
async function askNow(terminal: Terminal, prompt: Prompt, signal?: AbortSignal): Promise<string[] | undefined> {
  signal?.throwIfAborted();
  const { env } = terminal;
  const requirement = env.SSH_ASKPASS_REQUIRE?.toLowerCase();
  const hasDisplay = Boolean(env.DISPLAY || env.WAYLAND_DISPLAY) && requirement !== 'never';
  const tty = requirement === 'force' || (requirement === 'prefer' && hasDisplay) ? undefined : openTerminal();
  if (tty === undefined) {
    if (requirement !== 'force' && !hasDisplay) return undefined;
    return (await import('./askpass.js')).askThroughProgram(terminal, prompt, signal);
  }
  try {
    return await (await import('./on-terminal.js')).askOnTerminal(terminal, tty, prompt, signal);
  } finally {
    closeSync(tty);
  }
}

function openTerminal(): number | undefined {
  try {
    return openSync('/dev/tty', 'w');
  } catch {
    return undefined;
  }
}
