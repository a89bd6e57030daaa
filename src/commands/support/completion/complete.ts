import { type CatalogEntry, catalog, findEntry } from '../catalog.js';
import type { Surroundings, TshCommand } from '../command.js';
import { type Completes, declaredFlags, type FlagSpec } from '../flags.js';
import { getopt, type ParsedArguments } from '../getopt.js';
import { instantiate } from '../instantiate.js';
import { LoginCommand } from '../login-command.js';
import { parseRemotePath } from '../remote-path.js';
import { TransferCommand } from '../transfer-command.js';
import { type Candidate, type Choice, startingWith } from './candidates.js';
import type { Line } from './line.js';
import { localPaths } from './paths.js';
import { type Context, completeValue, settingValue, withPatterns } from './values.js';

/** Stands for the word at the cursor. As a flag, it shows whether getopt would still take one there. */
const PROBE: FlagSpec = { names: ['--\0'], help: '' };

/** What may come at the cursor. It throws where the line before it makes no sense. */
export async function complete(
  { words, current, redirected }: Line,
  surroundings: Surroundings,
  remotePaths: Context['remotePaths'],
): Promise<Candidate[]> {
  const entry = findEntry(words);
  if (redirected) return localPaths(current, surroundings.env);
  if (!entry) return commandWords(words, current);

  const { default: commandClass } = await entry.load();
  const specs = declaredFlags(new commandClass());
  const before = words.slice(entry.name.split(' ').length);
  // A value that is half typed is not yet one of the choices.
  const lenient = [PROBE, ...specs.map((spec) => ({ ...spec, choices: undefined }))];
  const { given, operands } = getopt([...before, ...PROBE.names], lenient, commandClass.flagsEndAfter);
  const flagsEnded = operands.at(-1) === PROBE.names[0];
  if (flagsEnded) operands.pop();
  const atCursor = flagsEnded ? undefined : given.pop();
  const context = {
    ...loginContext(instantiate(commandClass, given, surroundings)),
    env: surroundings.env,
    remotePaths,
  };
  const value = (kind: Completes, typed: string): Promise<Candidate[]> =>
    valueOfKind(kind, typed, { given, operands }, context);
  const flagValue = (name: string, typed: string): Promise<Candidate[]> => {
    const { choices, completes, sshOption } = specs.find(({ names }) => names.includes(name)) as FlagSpec;
    const kind = choices ?? completes;
    return kind ? value(kind, typed) : settingValue(sshOption?.('').split('=')[0] ?? '', typed, context);
  };

  if (atCursor && atCursor.spec !== PROBE) return flagValue(atCursor.name, current);
  const kinds = commandClass.operandsComplete ?? [];
  if (flagsEnded || !current.startsWith('-')) return value(kinds[operands.length] ?? kinds.at(-1) ?? [], current);
  const flags = flagNames(specs, current);
  if (flags.length > 0 || /^--[^=]*$/.test(current)) return flags;
  // -Ffile, --filter=xz, or a cluster that is whole as it is.
  const joined = getopt([current, ...PROBE.names], lenient).given.findLast(({ spec }) => spec !== PROBE);
  if (joined?.value === undefined || joined.value === PROBE.names[0]) return startingWith(current, [current]);
  return flagValue(joined.name, joined.value);
}

async function commandWords(words: string[], typed: string): Promise<Candidate[]> {
  const prefix = words.map((word) => `${word} `).join('');
  const entries = catalog.filter(({ name }) => name.startsWith(prefix));
  if (entries.length > 0 && typed.startsWith('-'))
    return startingWith(typed, ['--help', ...(prefix ? [] : ['--version'])]);
  const choice = async ({ name, load }: CatalogEntry): Promise<Choice> => {
    const [word = '', deeper] = name.slice(prefix.length).split(' ');
    if (deeper === undefined) return [word, (await load()).default.manual.summary];
    const group = `${prefix}${word} `;
    const members = catalog.filter((entry) => entry.name.startsWith(group));
    return [word, members.map((entry) => entry.name.slice(group.length)).join(', ')];
  };
  const matching = entries.filter(({ name }) => name.startsWith(prefix + typed));
  return startingWith(typed, await Promise.all(matching.map(choice)));
}

function flagNames(specs: FlagSpec[], typed: string): Candidate[] {
  const choices = specs.flatMap(({ names, help, refused }) =>
    refused ? [] : names.map((name): Choice => [name, help]),
  );
  return startingWith(typed, choices);
}

function loginContext(command: TshCommand): Pick<Context, 'configFile' | 'hostFor'> {
  return {
    configFile: command instanceof LoginCommand ? command.configFile : undefined,
    async hostFor(destination) {
      if (!(command instanceof TransferCommand)) throw new Error('this command has no remote paths');
      return command.unattendedHostFor(destination);
    },
  };
}

async function valueOfKind(
  kind: Completes,
  typed: string,
  { given, operands }: ParsedArguments,
  context: Context,
): Promise<Candidate[]> {
  // After a local path, a remote one is most likely the target, which is no pattern.
  if (kind === 'local-or-remote' && operands.every(parseRemotePath))
    return completeValue(kind, typed, withPatterns(context));
  if (kind !== 'nbd-disk' && kind !== 'nbd-filter' && kind !== 'nbd-debug') return completeValue(kind, typed, context);
  const nbd = await import('./nbd.js');
  if (kind === 'nbd-filter') return nbd.completeFilter(typed, context);
  const filters = given.flatMap(({ spec, value = '' }) => (spec.completes === 'nbd-filter' ? value : []));
  if (kind === 'nbd-debug') return nbd.completeDebugFlag(typed, operands, filters);
  return nbd.completeDisk(typed, operands, filters, context);
}
