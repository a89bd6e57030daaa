import { ConnectError, describeCause, hintOf, InterruptedError, TshError, UsageError } from '../../core/base/errors.js';
import { nearest, printable, printableLines, quoted } from '../../core/base/text.js';
import { helpWidth } from '../../core/base/wrap.js';
import { writeEvent } from '../../tui/json.js';
import { failureLines } from '../../tui/messages.js';
import type { Terminal } from '../../tui/terminal.js';
import { catalog, findEntry } from './catalog.js';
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
  if (argv[0] === 'help') return runCommand([...argv.slice(1), '--help'], surroundings);
  const entry = findEntry(argv);
  const title = entry ? `${surroundings.program} ${entry.name}` : surroundings.program;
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
    surroundings.stdout.write(
      await command.helpText(commandHelp(entry.name, commandClass.manual, flags, surroundings)),
    );
    return 0;
  } catch (error) {
    if (error instanceof UsageError) error.hint ??= `See ${title} --help.`;
    if (command?.given.some(({ name }) => name === '--json') && !readerHasGone(error))
      writeEvent(surroundings.stdout, 'error', { message: describeFailure(error), hint: hintOf(error) });
    const status = reportFailure(error, title, surroundings.terminal, command?.debugging ?? false);
    return error instanceof InterruptedError ? status : (failureStatus ?? status);
  }
}

async function listCommands(argv: string[], { program, stdout, stderr }: Surroundings): Promise<number> {
  const prefix = catalog.some(({ name }) => name.startsWith(`${argv[0]} `)) ? `${argv[0]} ` : '';
  const entries = catalog.filter(({ name }) => name.startsWith(prefix));
  const word = argv[prefix ? 1 : 0];
  if (word === undefined || ['--help', '-h', 'help'].includes(word)) {
    const stream = word === undefined ? stderr : stdout;
    stream.write(await overview(entries, program, helpWidth(stream)));
    return word === undefined ? 1 : 0;
  }
  if (['-V', 'version'].includes(word))
    throw new UsageError(`unknown command ${quoted(word)}`, { hint: `Did you mean ${program} --version?` });
  if (word.startsWith('-')) throw new UsageError(`a command is needed before ${printable(word)}`);
  // Each word of a name leads to the name so far: "dist" to "dist", and "map" to "dist map".
  const paths = entries.flatMap(({ name }) => [name.replace(/ .*/, ''), name]);
  const byLastWord = new Map(paths.map((path) => [path.replace(/.* /, ''), path]));
  const meant = byLastWord.get(nearest(word, byLastWord.keys()) ?? '');
  throw new UsageError(`unknown command ${quoted(prefix + word)}`, {
    hint: meant && `Did you mean ${program} ${meant}?`,
  });
}

/** Prints an error as one line and its hint, and returns the exit status that it calls for. */
export function reportFailure(error: unknown, title: string, terminal: Terminal, withStack: boolean): number {
  const lines = failureLines(title, [error], describeFailure);
  if (withStack && error instanceof Error) lines.push(printableLines(error.stack ?? ''));
  if (!readerHasGone(error)) terminal.print(lines.join('\n'));
  if (error instanceof InterruptedError) return signalStatus(error.signal);
  return error instanceof ConnectError ? 255 : 1;
}

function readerHasGone(error: unknown): boolean {
  return error instanceof InterruptedError && error.signal === 'SIGPIPE';
}

/** A system error that nobody has explained still names its call and path. */
function describeFailure(error: unknown): string {
  if (error instanceof TshError) return error.message;
  const { syscall, path } = (error ?? {}) as NodeJS.ErrnoException;
  return syscall && path ? `${syscall} ${quoted(path)}: ${describeCause(error)}` : describeCause(error);
}
