import { exactShellWord } from '../../base/shell-word.js';
import { expandTilde } from '../../ssh/config/tokens.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { wordFor } from '../words.js';
import { numberOperand } from './change.js';

/** Runs a program in the local working folder, which is the shell's own and never the process's. */
export function runInLocalFolder(call: Call, words: string[]): Promise<number | undefined> {
  return call.frontend.runLocally(
    `cd ${exactShellWord(call.local.folder)} && exec ${words.map(exactShellWord).join(' ')}`,
  );
}

/** As in sftp, the command's failure is mentioned, and does not end a batch. */
async function runUserShell(call: Call, command: string): Promise<void> {
  const shell = call.shell.settings.env.SHELL || '/bin/sh';
  const status = await runInLocalFolder(call, command ? [shell, '-c', command] : [shell]);
  if (status !== 0) call.frontend.warn(`the local shell ${describeExit(status)}`);
}

export function describeExit(status: number | undefined): string {
  return status === undefined ? 'was ended by a signal' : `exited with status ${status}`;
}

export const localCommands: ShellCommand[] = [
  {
    names: ['lcd', 'lchdir'],
    usage: '[PATH]',
    summary: 'Change the local folder',
    operands: ['local-folder'],
    async run({ local, given, signal, shell }) {
      // Here sftp expands a tilde even between quotes, and before a user's name.
      const text = expandTilde(given.operands[0]?.text || '~', shell.settings.env);
      await local.enter(local.path(wordFor(text)), signal);
    },
  },
  {
    names: ['lpwd'],
    summary: 'Show the local folder',
    run: (call) => call.print(`Local working directory: ${call.local.folder}`),
  },
  {
    names: ['lls'],
    usage: '[FLAG...] [PATH...]',
    summary: 'Run ls here',
    operands: ['local'],
    repeats: true,
    run: (call) => runUserShell(call, `ls ${call.given.rest}`),
  },
  {
    names: ['lmkdir'],
    usage: 'PATH',
    summary: 'Make a local folder',
    operands: ['local-folder'],
    required: 1,
    run: (call) => call.local.files.mkdir(call.local.path(call.operand(0)), 0o777),
  },
  {
    names: ['lumask'],
    usage: 'MASK',
    summary: 'Set the local umask, in octal',
    operands: ['number'],
    required: 1,
    run(call) {
      const mask = numberOperand(call, 8, 0o7777);
      process.umask(mask & 0o777);
      call.print(`Local umask: ${mask.toString(8).padStart(3, '0')}`);
    },
  },
  {
    names: ['!'],
    usage: '[COMMAND]',
    summary: 'Run a command here, or start a shell',
    run: (call) => runUserShell(call, call.given.rest),
  },
];
