import type { HostConfig } from '../../../core/ssh/config/config.js';

/** What `tsh ssh` says for itself, as far as LogLevel allows. The text must already be printable. */
export interface Messages {
  /** In ssh's own words, with no prefix. */
  note(text: string): void;
  warn(text: string): void;
  debug(text: string): void;
}

export function messagesAt(level: HostConfig['logLevel'], verbose: boolean, write: (line: string) => void): Messages {
  const fatalOnly = level === 'SILENT' || level === 'FATAL';
  return {
    note: (text) => fatalOnly || level === 'ERROR' || write(text),
    warn: (text) => fatalOnly || write(`tsh ssh: ${text}`),
    debug: (text) => (verbose || level.startsWith('DEBUG')) && write(`tsh ssh: ${text}`),
  };
}
