import { dirname, join } from 'node:path';
import { must, run, TSH, until } from './process.js';
import { onCleanUp, scratchFolder } from './scratch.js';

/** A real terminal: a private tmux that runs bash, with the prompt "$ " and tsh on its PATH. */
export async function openTerminal({
  columns = 80,
  rows = 24,
  env = {},
  cwd = scratchFolder(),
  shell = 'bash --norc',
} = {}) {
  const socket = ['-u', '-f', '/dev/null', '-S', join(scratchFolder(), 'tmux')];
  const environment = { PATH: `${dirname(TSH)}:${process.env.PATH}`, SHELL: '/bin/sh', ...env };
  const tmux = (...args) => must('tmux', [...socket, ...args], { env: environment });
  await tmux('new-session', '-d', '-x', `${columns}`, '-y', `${rows}`, '-c', cwd, `PS1='$ ' exec ${shell}`);
  onCleanUp(() => run('tmux', [...socket, 'kill-server']));
  /** Flags are capture-pane's: '-e' keeps colours, '-S', '-' adds the scrollback, '-J' joins wrapped lines. */
  const screen = async (...flags) => (await tmux('capture-pane', '-p', ...flags)).trimEnd();
  const terminal = {
    tmux,
    screen,
    type: (text) => tmux('send-keys', '-l', '--', text),
    /** tmux's key names: 'Enter', 'Tab', 'C-c', 'Up'. */
    press: (...keys) => tmux('send-keys', ...keys),
    enter: (line) => terminal.type(line).then(() => terminal.press('Enter')),
    resize: (newColumns, newRows) => tmux('resize-window', '-x', `${newColumns}`, '-y', `${newRows}`),
    cursorVisible: async () => (await tmux('display', '-p', '#{cursor_flag}')).trim() === '1',
    /** Waits for text or a pattern, and returns the screen. */
    waitFor: (wanted) =>
      until(
        async () => {
          const text = await screen();
          return (typeof wanted === 'string' ? text.includes(wanted) : wanted.test(text)) && text;
        },
        async () => `${wanted} on the screen:\n${await screen()}`,
      ),
  };
  await terminal.waitFor(/\S/);
  return terminal;
}
