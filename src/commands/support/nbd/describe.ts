import { printable, printableLines } from '../../../core/base/text.js';
import { version } from '../../../core/base/version.js';
import { twoColumns, wrapped } from '../../../core/base/wrap.js';
import { splitWord } from '../../../core/nbd/config.js';
import { filters } from '../../../core/nbd/filters/index.js';
import { loadNative } from '../../../core/nbd/native.js';
import type { ParamSpec } from '../../../core/nbd/params.js';
import type { Plugin, Unit } from '../../../core/nbd/plugin.js';
import { plugins } from '../../../core/nbd/plugins/index.js';
import { ROOT_CERTIFICATES } from '../../../core/nbd/server/tls.js';
import { serverContext } from '../../../core/nbd/stack.js';

/** The part of --help that a plugin or filter declares. */
export function unitHelp(kind: 'Plugin' | 'Filter', unit: Unit & { main?: string }, width: number): string {
  const { name, summary, main, others } = unit;
  const rows = specsOf(unit).map(([key, spec]): [string, string] => [
    `${key === main ? `[${key}=]` : `${key}=`}${spec.value}`,
    explain(spec),
  ]);
  if (others) rows.push(['KEY=VALUE', others.help]);
  for (const [flag, help] of Object.entries(unit.debugFlags ?? {})) rows.push([`-D ${name}.${flag}=N`, help]);
  return printableLines(`${wrapped(`${kind} ${name}: ${summary}`, width)}\n${twoColumns(rows, width)}`.trimEnd());
}

function explain({ help, refused, presence, fallback, aliases }: ParamSpec): string {
  if (refused) return `Not supported: ${refused}`;
  const notes = [
    presence === 'required' && 'required',
    presence === 'repeated' && 'may be repeated',
    ['string', 'number', 'boolean'].includes(typeof fallback) && fallback !== '' && `default ${fallback}`,
    aliases.length > 0 && `also ${aliases.map((alias) => `${alias}=`).join(', ')}`,
  ].filter(Boolean);
  return notes.length > 0 ? `${help} (${notes.join('; ')})` : help;
}

export async function dumpPlugin(
  plugin: Omit<Plugin, 'open'>,
  words: string[],
  env: NodeJS.ProcessEnv,
): Promise<string> {
  const given = words.map(splitWord).filter((pair) => pair !== undefined);
  const keys = specsOf(plugin).flatMap(([key, { refused }]) => (refused ? [] : [key]));
  return keyValueLines({
    name: plugin.name,
    version,
    description: plugin.summary,
    thread_model: 'parallel',
    magic_config_key: plugin.main,
    parameters: keys.join(','),
    debug_flags: Object.keys(plugin.debugFlags ?? {}).join(',') || undefined,
    has_list_exports: plugin.listExports && '1',
    has_preconnect: plugin.preconnect && '1',
    ...(await plugin.dump?.(given, serverContext(plugin.name, { env }))),
  });
}

export async function dumpConfig(): Promise<string> {
  const [major, minor] = version.split('.');
  return keyValueLines({
    binary: process.argv[1],
    exit_with_parent: 'yes',
    filters: Object.keys(filters).join(','),
    host_cpu: process.arch,
    host_os: process.platform,
    name: 'tsh',
    native_calls: (await loadNative()) ? 'yes' : 'no',
    plugins: Object.keys(plugins).join(','),
    root_tls_certificates_dir: ROOT_CERTIFICATES,
    selinux: 'no',
    tls: 'yes',
    version,
    version_major: major,
    version_minor: minor,
  });
}

export function specsOf({ params = {} }: Unit): [string, ParamSpec][] {
  return Object.entries(params).map(([key, { spec }]) => [key, spec]);
}

function keyValueLines(facts: Record<string, string | undefined>): string {
  return Object.entries(facts)
    .map(([key, value]) => (value === undefined ? '' : `${printable(`${key}=${value}`)}\n`))
    .join('');
}
