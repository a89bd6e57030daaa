import type { SftpHost } from '../../../core/files/pool.js';
import { expandShortForm, findFilter, findPlugin } from '../../../core/nbd/catalog.js';
import { parseConfig, splitWord } from '../../../core/nbd/config.js';
import { filters } from '../../../core/nbd/filters/index.js';
import { type ParamSpec, param } from '../../../core/nbd/params.js';
import type { OtherParam, Plugin, Unit } from '../../../core/nbd/plugin.js';
import { plugins } from '../../../core/nbd/plugins/index.js';
import type { LoginParams } from '../../../core/nbd/plugins/ssh/login.js';
import { serverContext } from '../../../core/nbd/stack.js';
import { specsOf } from '../nbd/describe.js';
import { type Candidate, type Choice, startingWith } from './candidates.js';
import { type Context, completeValue } from './values.js';

// Tab must not run the user's scripts and modules, so only built-in units are ever loaded here.

type Described = Unit & Pick<Plugin, 'main'>;

export async function completeFilter(typed: string, context: Context): Promise<Candidate[]> {
  if (/[./]/.test(typed)) return completeValue('file', typed, context);
  return named(typed, Object.keys(filters), findFilter);
}

/** The plugin, or one of the words after it. */
export async function completeDisk(
  typed: string,
  [first, ...others]: string[],
  filterNames: string[],
  outer: Context,
): Promise<Candidate[]> {
  if (first === undefined) {
    const hostFor: Context['hostFor'] = ({ host, user }) =>
      sshHost([`host=${host}`, ...(user ? [`user=${user}`] : [])], outer.env);
    const names = await named(typed, Object.keys(plugins), findPlugin);
    if (typed === '') return names;
    return [...names, ...(await completeValue('local-or-remote', typed, { ...outer, hostFor }))];
  }
  const [name = '', ...implied] = expandShortForm(first);
  const words = [...implied, ...others];
  const plugin = await builtInPlugin(name);
  const units = [...(await builtInFilters(filterNames)), plugin];
  const given = pairsIn(words);
  const context = { ...outer, configFile: given.findLast(([key]) => key === 'config')?.[1] };
  const value = async (spec: ParamSpec | undefined, text: string): Promise<Candidate[]> =>
    spec?.completes === 'remote-file'
      ? context.remotePaths(text, () => sshHost(words, context.env))
      : completeValue(spec?.choices ?? spec?.completes ?? [], text, context);

  const specs = units.flatMap(specsOf);
  const [key, text = ''] = splitWord(typed) ?? [];
  if (key !== undefined) return value(specs.find((entry) => isCalled(key, entry))?.[1], text);
  const wanted = specs.filter(
    (entry) => !entry[1].refused && (entry[1].presence === 'repeated' || !given.some(([key]) => isCalled(key, entry))),
  );
  const keys = startingWith(
    typed,
    wanted.map(([key, { help }]): Choice => [`${key}=`, help]),
  );
  const main = plugin.params?.[plugin.main ?? '']?.spec;
  // A key that is being typed is no reason to log in.
  if (main?.completes === 'remote-file' && keys.length > 0) return keys;
  const mainIsGiven = given.length < words.length || !wanted.some(([, spec]) => spec === main);
  return mainIsGiven ? keys : [...keys, ...(await value(main, typed))];
}

/** -D's NAME.FLAG= for the plugin and the filters on the line or, before any plugin, for all of them. */
export async function completeDebugFlag(typed: string, [first]: string[], filterNames: string[]): Promise<Candidate[]> {
  const names = first === undefined ? Object.keys(plugins) : expandShortForm(first).slice(0, 1);
  const units = [...(await builtInFilters(filterNames)), ...(await Promise.all(names.map(builtInPlugin)))];
  const choices = units.flatMap(({ name, debugFlags = {} }) =>
    Object.entries(debugFlags).map(([flag, help]): Choice => [`${name}.${flag}=`, help]),
  );
  return startingWith(typed, choices);
}

function named(typed: string, names: string[], find: (name: string) => Promise<Unit>): Promise<Candidate[]> {
  return Promise.all(
    startingWith(typed, names).map(async (one) => ({ ...one, help: (await find(one.label)).summary })),
  );
}

async function builtInPlugin(name: string): Promise<Described> {
  const plugin = await findPlugin(name);
  return 'load' in plugin ? { ...plugin, main: 'script', params: { script: param.file('The script') } } : plugin;
}

function builtInFilters(names: string[]): Promise<Unit[]> {
  return Promise.all(names.filter((name) => Object.hasOwn(filters, name)).map((name) => findFilter(name)));
}

function isCalled(key: string, [name, { aliases }]: [string, ParamSpec]): boolean {
  return key === name || aliases.includes(key);
}

function pairsIn(words: string[]): OtherParam[] {
  return words.map(splitWord).filter((pair) => pair !== undefined);
}

async function sshHost(words: string[], env: NodeJS.ProcessEnv): Promise<SftpHost> {
  const { findHost } = await import('../../../core/nbd/plugins/ssh/login.js');
  const plugin = await builtInPlugin('ssh');
  const server = serverContext('ssh', { env });
  const given = pairsIn(['ssh-option=BatchMode=yes', ...words]).filter(([key]) => !plugin.params?.[key]?.spec.secret);
  const params = (await parseConfig(plugin, given, server)) as unknown as Partial<LoginParams>;
  if (!params.host) throw new Error('host= is still to come');
  return findHost(params as LoginParams, server);
}
