import type { HostConfig } from '../../../core/ssh/config/config.js';

/** What `tsh ssh` says for itself, as far as LogLevel allows. The text must already be printable. */
export interface Messages {
  /** In ssh's own words, with no prefix. */
  note(text: string): void;
  warn(text: string): void;
  debug(text: string): void;
  /** Moves to the next level that says more (1) or less (-1), if there is one, and names it. */
  shift(step: 1 | -1): string;
}

/** ssh's levels, as far as tsh tells them apart. */
const LEVELS = ['QUIET', 'ERROR', 'INFO', 'DEBUG'] as const;

export function messagesAt(level: HostConfig['logLevel'], verbose: boolean, write: (line: string) => void): Messages {
  const usual = level === 'SILENT' || level === 'FATAL' ? 'QUIET' : level === 'ERROR' ? 'ERROR' : 'INFO';
  let rank = LEVELS.indexOf(verbose || level.startsWith('DEBUG') ? 'DEBUG' : usual);
  const from =
    (least: (typeof LEVELS)[number], prefix: string) =>
    (text: string): void => {
      if (rank >= LEVELS.indexOf(least)) write(prefix + text);
    };
  return {
    note: from('INFO', ''),
    warn: from('ERROR', 'tsh ssh: '),
    debug: from('DEBUG', 'tsh ssh: '),
    shift(step) {
      if (LEVELS[rank + step]) rank += step;
      return LEVELS[rank] as string;
    },
  };
}
