import type { CatalogEntry } from './catalog.js';
import type { Manual, Surroundings } from './command.js';
import type { FlagSpec } from './flags.js';

const WIDEST = 80;
const NARROWEST = 30;

/** Help fits a narrow terminal, and is the same on any other and in a pipe. */
export function helpWidth({ columns }: { columns?: number }): number {
  return Math.max(NARROWEST, Math.min(columns || WIDEST, WIDEST));
}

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

/** Terms with their explanations, indented and wrapped. A long term has a line to itself. */
export function twoColumns(rows: [term: string, text: string][], width: number): string {
  const column = Math.max(0, ...rows.map(([term]) => term.length).filter((length) => length <= width / 3));
  const margin = `\n${' '.repeat(column + 4)}`;
  return rows
    .map(([term, text]) => {
      const explanation = wrapped(text, width - column - 4).replaceAll('\n', margin);
      return `  ${term.padEnd(column)}${term.length > column ? margin : '  '}${explanation}`;
    })
    .join('\n');
}

/** Breaks each line of `text` between words. */
export function wrapped(text: string, width: number): string {
  const lines = text.match(new RegExp(`\\S.{0,${width - 1}}(?=\\s|$)|\\S+`, 'g')) ?? [];
  return lines.map((line) => line.trimEnd()).join('\n');
}
