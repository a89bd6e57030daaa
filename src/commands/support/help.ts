import type { CatalogEntry } from './catalog.js';
import type { Manual } from './command.js';
import type { FlagSpec } from './flags.js';

const WIDTH = 80;
const WIDEST_TERM = 26;

export function commandHelp(title: string, manual: Manual, flags: FlagSpec[]): string {
  const sortKey = ({ names: [name = ''] }: FlagSpec): string => `${name.startsWith('--') ? 1 : 0}${name.toLowerCase()}`;
  const rows = flags
    .toSorted((a, b) => (sortKey(a) < sortKey(b) ? -1 : Number(sortKey(a) > sortKey(b))))
    .map(({ names, value, help }): [string, string] => [[names.join(', '), value].filter(Boolean).join(' '), help]);
  const sections = [
    manual.summary,
    manual.synopsis.map((form, i) => `${i === 0 ? 'Usage:' : '      '} ${title} ${form}`.trimEnd()).join('\n'),
    manual.details
      ?.split('\n')
      .flatMap((paragraph) => wrap(paragraph, WIDTH))
      .join('\n'),
    `Flags:\n${twoColumns(rows)}`,
    `Examples:\n${manual.examples.map(([what, line]) => `  # ${what}\n  ${line}`).join('\n\n')}`,
  ];
  return `${sections.filter(Boolean).join('\n\n')}\n`;
}

/** The commands whose names begin with `prefix`. */
export async function overview(catalog: CatalogEntry[], prefix: string): Promise<string> {
  const entries = catalog.filter(({ name }) => name.startsWith(prefix));
  const rows = await Promise.all(
    entries.map(
      async ({ name, load }): Promise<[string, string]> => [`tsh ${name}`, (await load()).default.manual.summary],
    ),
  );
  return `Move files, ports, disks and jobs over SSH.\n\n${twoColumns(rows)}\n\nEach command takes --help.\n`;
}

/** Terms with their explanations, indented and wrapped. */
export function twoColumns(rows: [term: string, text: string][]): string {
  const width = Math.max(0, ...rows.map(([term]) => term.length).filter((length) => length <= WIDEST_TERM));
  const margin = `\n${' '.repeat(width + 4)}`;
  return rows
    .map(
      ([term, text]) =>
        `  ${term.padEnd(width)}${term.length > width ? margin : '  '}${wrap(text, WIDTH - width - 4).join(margin)}`,
    )
    .join('\n');
}

function wrap(text: string, width: number): string[] {
  return (text.match(new RegExp(`\\S.{0,${width - 1}}(?=\\s|$)|\\S+`, 'g')) ?? ['']).map((line) => line.trimEnd());
}
