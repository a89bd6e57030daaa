import { helpWidth, twoColumns, wrapped } from '../../core/base/wrap.js';
import type { CatalogEntry } from './catalog.js';
import type { Manual, Surroundings } from './command.js';
import type { FlagSpec } from './flags.js';

export function commandHelp(
  name: string,
  manual: Manual,
  flags: FlagSpec[],
  { program, stdout }: Surroundings,
): string {
  const width = helpWidth(stdout);
  const rows = flags
    .toSorted((a, b) => (sortKey(a) < sortKey(b) ? -1 : 1))
    .map(({ names, value, help }): [string, string] => [[names.join(', '), value].filter(Boolean).join(' '), help]);
  return page(
    wrapped(manual.summary, width),
    manual.synopsis.map((form, i) => `${i === 0 ? 'Usage:' : '      '} ${program} ${name} ${form}`).join('\n'),
    manual.details && wrapped(manual.details, width),
    `Flags:\n${twoColumns(rows, width)}`,
    examplesOf(manual.examples, program),
  );
}

/** Short flags before long ones, and -A before -a. */
function sortKey({ names: [name = ''] }: FlagSpec): string {
  return `${name.startsWith('--') ? 1 : 0}${name.toLowerCase()} ${name}`;
}

/** Lists these commands, with an example of each. */
export async function overview(entries: CatalogEntry[], program: string, width: number): Promise<string> {
  const commands = await Promise.all(
    entries.map(async ({ name, load }) => ({ name, ...(await load()).default.manual })),
  );
  return page(
    wrapped('Move files, ports, disks and jobs over SSH', width),
    `Commands:\n${twoColumns(
      commands.map(({ name, summary }) => [`${program} ${name}`, summary]),
      width,
    )}`,
    `Examples:\n${commands.map(({ examples }) => `  ${renamed(examples[0]?.[1] ?? '', program)}`).join('\n')}`,
    wrapped(`Each command takes --help, and ${program} --version gives the version.`, width),
  );
}

function examplesOf(examples: Manual['examples'], program: string): string {
  return `Examples:\n${examples.map(([what, line]) => `  # ${what}\n  ${renamed(line, program)}`).join('\n\n')}`;
}

/** Shell code that runs tsh, for a tsh that is installed under another name. */
export function renamed(code: string, program: string): string {
  return code.replace(/(?<![a-z])tsh\b/g, program);
}

function page(...sections: (string | undefined)[]): string {
  return `${sections.filter(Boolean).join('\n\n')}\n`;
}
