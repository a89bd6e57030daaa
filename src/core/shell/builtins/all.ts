import { UsageError } from '../../base/errors.js';
import { nearest, quoted } from '../../base/text.js';
import { helpWidth, twoColumns } from '../../base/wrap.js';
import type { ShellCommand } from '../command.js';
import { changeCommands } from './change.js';
import { edit } from './edit.js';
import { inspectCommands } from './inspect.js';
import { localCommands } from './local.js';
import { ls } from './ls.js';
import { rm } from './rm.js';
import { jobCommands, navigationCommands, sessionCommands } from './session.js';
import { transferCommands } from './transfer.js';

const TERMS_SHARE = 0.39;

const help: ShellCommand = {
  names: ['help', '?'],
  usage: '[COMMAND]',
  summary: 'List the commands, or describe one',
  operands: ['command'],
  run(call) {
    const [wanted] = call.given.operands;
    const width = helpWidth(call.frontend);
    if (!wanted) {
      const sections = Object.entries(GROUPS).map(([title, commands]) => [`${title}:`, ...helpLines(commands, width)]);
      return call.print(sections.flat());
    }
    const command = commandNamed(wanted.text);
    const [, ...aliases] = command.names;
    call.print([
      ...helpLines([command], width),
      ...(aliases.length > 0 ? [`  Also called ${aliases.join(', ')}`] : []),
    ]);
  },
};

const GROUPS: Record<string, ShellCommand[]> = {
  Transfers: [...transferCommands, edit, ...jobCommands],
  'Looking at the server': [...navigationCommands, ls, ...inspectCommands],
  'Changing the server': [rm, ...changeCommands],
  'On this machine': localCommands,
  'The shell': [...sessionCommands, help],
};

const byName = new Map(
  Object.values(GROUPS).flatMap((commands) =>
    commands.flatMap((command) => command.names.map((name) => [name, command] as const)),
  ),
);

export const commandNames = [...byName.keys()].sort();

export function findCommand(name: string): ShellCommand | undefined {
  return byName.get(name.toLowerCase());
}

export function commandNamed(name: string): ShellCommand {
  const command = findCommand(name);
  if (command) return command;
  const meant = nearest(
    name,
    [...byName.keys()].filter((known) => /^\w/.test(known)),
  );
  throw new UsageError(`unknown command ${quoted(name)}`, {
    hint: meant ? `Did you mean ${meant}?` : 'Type help for a list.',
  });
}

function helpLines(commands: ShellCommand[], width: number): string[] {
  const rows = commands.map(({ names: [name], usage = '', summary }): [string, string] => [
    `${name} ${usage}`.trimEnd(),
    summary,
  ]);
  // Every group has the same columns.
  return twoColumns(rows, width, Math.floor(width * TERMS_SHARE)).split('\n');
}
