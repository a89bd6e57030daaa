import type { WriteStream } from 'node:tty';
import chalk from 'chalk';

/** Every view's colours, by meaning. They are from the terminal's own palette, so they suit light and dark ones. */
export const theme = {
  strong: (text: string): string => chalk.bold(text),
  faint: (text: string): string => chalk.dim(text),
  accent: (text: string): string => chalk.cyan(text),
  good: (text: string): string => chalk.green(text),
  warning: (text: string): string => chalk.yellow(text),
  bad: (text: string): string => chalk.red(text),
};

export type Style = (text: string) => string;

/** Sets the colours for text that goes to `output`. chalk would go by stdout, which may be a pipe. */
export function chooseColours(output: WriteStream, env: NodeJS.ProcessEnv): void {
  const coloured = output.isTTY && !env.NO_COLOR && env.TERM !== 'dumb' && env.FORCE_COLOR !== '0';
  chalk.level = coloured ? 1 : 0;
}

/** Facts on one line: "12 files · 3.1 MiB". Empty ones are left out. */
export function dotted(...facts: (string | false | undefined)[]): string {
  return facts.filter(Boolean).join(theme.faint(' · '));
}

const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏';

/** Turns a step with each sample. */
export function spinner(elapsedMs: number): string {
  return SPINNER.charAt(Math.floor(elapsedMs / 250) % SPINNER.length);
}
