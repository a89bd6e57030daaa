import { appendFileSync, openSync } from 'node:fs';
import { nativePath } from '../../core/base/bytes.js';
import type { LoginOptions } from '../../core/ssh/host.js';

type Log = (line: string) => void;

/** ssh's -E. */
export function openLog(path: string): Log {
  const descriptor = openSync(nativePath(path), 'a', 0o600);
  return (line) => {
    try {
      appendFileSync(descriptor, `${new Date().toISOString()} ${line}\n`);
    } catch {
      // A full disk is no reason to drop the tunnels.
    }
  };
}

/** Sends what a login says to the log, if there is one. The server's own words are for a person, and stay on screen. */
export function loggingTo(log: Log | undefined, options: LoginOptions, debugging: boolean): LoginOptions {
  if (!log) return options;
  return {
    ...options,
    onEvent: (event) => {
      if (event.type === 'banner' || event.type === 'instruction') options.onEvent?.(event);
      else if (event.type !== 'debug' || debugging) log(`${event.host}: ${event.text}`);
    },
  };
}
