import { writeSync } from 'node:fs';
import { abortable } from '../../core/base/async.js';
import type { Prompt } from '../../core/ssh/prompter.js';
import { takeKeyboard } from '../keyboard.js';
import type { Terminal } from '../terminal.js';
import { Form } from './form.js';

/** Asks on the controlling terminal, which `tty` is open on, whatever stdin and stderr are. */
export async function askOnTerminal(
  terminal: Terminal,
  tty: number,
  { kind, host, name, instruction, questions }: Prompt,
  signal?: AbortSignal,
): Promise<string[] | undefined> {
  const plain = terminal.env.TERM === 'dumb';
  const keep = (lines: string): void => terminal.around(() => writeSync(tty, `${plain ? '\r' : ''}${lines}\n`));
  // A server's words stay as they are. A line of its own says whose they are, so that none can pose as tsh.
  const heading = [kind === 'keyboard-interactive' && `[${host}]`, name, instruction];
  for (const text of heading) if (text) keep(text.replace(/\n$/, ''));
  if (questions.length === 0) return [];

  const form = new Form(questions, keep);
  const close = await (plain ? showPlainly(form, tty) : showInInk(form, terminal));
  try {
    return await abortable(form.finished, signal);
  } finally {
    close();
  }
}

async function showInInk(form: Form, terminal: Terminal): Promise<() => void> {
  const { promptView } = await import('./view.js');
  const shown = await terminal.show(promptView(form), { onControllingTerminal: true });
  return () => shown.close();
}

/** For a terminal that cannot move its cursor, such as an editor's shell window. */
function showPlainly(form: Form, tty: number): () => void {
  let drawn = '';
  const draw = (): void => {
    const { line } = form;
    if (line.startsWith(drawn)) writeSync(tty, line.slice(drawn.length));
    else writeSync(tty, `\r${' '.repeat(drawn.length)}\r${line}`);
    drawn = line;
  };
  const release = takeKeyboard({
    onKeys(keys) {
      for (const key of keys) {
        form.type(key);
        // The line that Enter finishes has been kept, and the cursor is on a fresh one.
        if (key === '\r' || key === '\n') drawn = '';
        draw();
      }
    },
    onSignalKey: (signal) => signal === 'SIGINT' && process.kill(0, signal),
  });
  draw();
  return () => release?.();
}
