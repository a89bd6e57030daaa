const WIDEST = 80;
const NARROWEST = 30;

/** Help fits a narrow terminal, and is the same on any other and in a pipe. */
export function helpWidth({ columns }: { columns?: number }): number {
  return Math.max(NARROWEST, Math.min(columns || WIDEST, WIDEST));
}

/** Terms with their explanations, indented and wrapped. A long term has a line to itself. */
export function twoColumns(
  rows: [term: string, text: string][],
  width: number,
  column = Math.max(0, ...rows.map(([term]) => term.length).filter((length) => length <= width / 3)),
): string {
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
