import { ConnectError, describeCause, InterruptedError, TshError, UsageError } from '../../core/base/errors.js';
import { nearest, printable, printableLines, quoted } from '../../core/base/text.js';
import type { Terminal } from '../../tui/terminal.js';
import { catalog } from './catalog.js';
import type { Surroundings, TshCommand } from './command.js';
import { declaredFlags } from './flags.js';
import { getopt } from './getopt.js';
import { commandHelp, overview } from './help.js';
import { instantiate } from './instantiate.js';
import { signalStatus } from './interrupts.js';

/** Runs one command line, and returns its exit status. `onLoaded` is told of a command's own status for failures. */
export async function runCommand(
  argv: string[],
  surroundings: Surroundings,
  onLoaded?: (failureStatus?: number) => void,
): Promise<number> {
  const entry = catalog.find(({ name }) => name.split(' ').every((word, i) => argv[i] === word));
  const title = entry ? `tsh ${entry.name}` : 'tsh';
  let command: TshCommand | undefined;
  let failureStatus: number | undefined;
  try {
    if (argv[0] === '__complete') return await (await import('./completion/answer.js')).answer(argv, surroundings);
    if (!entry) return await listCommands(argv, surroundings);
    const { default: commandClass } = await entry.load();
    failureStatus = commandClass.failureStatus;
    onLoaded?.(failureStatus);
    const flags = declaredFlags(new commandClass());
    const { given, operands } = getopt(argv.slice(entry.name.split(' ').length), flags, commandClass.flagsEndAfter);
    command = Object.assign(instantiate(commandClass, given, surroundings), { title, operands });
    if (!command.helpWanted) return await command.execute();
    surroundings.stdout.write(await command.helpText(commandHelp(title, commandClass.manual, flags)));
    return 0;
  } catch (error) {
    if (error instanceof UsageError) error.hint ??= `See ${title} --help.`;
    const status = reportFailure(error, title, surroundings.terminal, command?.debugging ?? false);
    return error instanceof InterruptedError ? status : (failureStatus ?? status);
  }
}

async function listCommands(argv: string[], { stdout, stderr }: Surroundings): Promise<number> {
  const prefix = catalog.some(({ name }) => name.startsWith(`${argv[0]} `)) ? `${argv[0]} ` : '';
  const word = argv[prefix ? 1 : 0];
  if (word === undefined || ['--help', '-h', 'help'].includes(word)) {
    (word === undefined ? stderr : stdout).write(await overview(catalog, prefix));
    return word === undefined ? 1 : 0;
  }
  const siblings = catalog.filter(({ name }) => name.startsWith(prefix));
  const meant = nearest(
    word,
    siblings.map(({ name }) => name.slice(prefix.length).replace(/ .*/, '')),
  );
  throw new UsageError(`unknown command ${quoted(prefix + word)}`, {
    hint: meant && `Did you mean tsh ${prefix}${meant}?`,
  });
}

/** Prints an error as one line and its hint, and returns the exit status that it calls for. */
export function reportFailure(error: unknown, title: string, terminal: Terminal, withStack: boolean): number {
  if (error instanceof InterruptedError && error.signal === 'SIGPIPE') return signalStatus(error.signal);
  const lines = [`${title}: ${printable(error instanceof TshError ? error.message : describeUnexpected(error))}`];
  if (error instanceof TshError && error.hint) {
    lines.push(
      ...printableLines(error.hint)
        .split('\n')
        .map((line) => ' '.repeat(title.length + 2) + line),
    );
  }
  if (withStack && error instanceof Error) lines.push(printableLines(error.stack ?? ''));
  terminal.print(lines.join('\n'));
  if (error instanceof InterruptedError) return signalStatus(error.signal);
  return error instanceof ConnectError ? 255 : 1;
}

function describeUnexpected(error: unknown): string {
  const { syscall, path } = (error ?? {}) as NodeJS.ErrnoException;
  return syscall && path ? `${syscall} ${quoted(path)}: ${describeCause(error)}` : describeCause(error);
}
