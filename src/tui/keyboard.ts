import { closeSync, openSync } from 'node:fs';
import { ReadStream } from 'node:tty';
import { ignore } from '../core/base/async.js';

/** What a terminal does with these keys by itself, except in raw mode. */
const SIGNAL_KEYS: [key: string, signal: NodeJS.Signals][] = [
  ['\x03', 'SIGINT'],
  ['\x1a', 'SIGTSTP'],
  ['\x1c', 'SIGQUIT'],
];

export interface KeyboardListener {
  onKeys(keys: string): void;
  onSignalKey(signal: NodeJS.Signals): void;
}

/**
 * Reads keys from the controlling terminal, so that stdin stays free to carry data. Returns the function that gives
 * the keyboard back, or undefined if there is none.
 */
export function takeKeyboard({ onKeys, onSignalKey }: KeyboardListener): (() => void) | undefined {
  let fd: number;
  try {
    fd = openSync('/dev/tty', 'r');
  } catch {
    return undefined;
  }
  const input = new ReadStream(fd);
  // libuv reopens a terminal where it can, and then closes only its own descriptor.
  if ((input as { _handle?: { fd: number } })._handle?.fd !== fd) closeSync(fd);
  // A terminal that goes away also sends SIGHUP.
  input.on('error', ignore).setRawMode(true).setEncoding('utf8');
  input.on('data', (keys: string) => {
    const signal = SIGNAL_KEYS.find(([key]) => keys.includes(key))?.[1];
    if (signal) onSignalKey(signal);
    else onKeys(keys);
  });
  return () => {
    if (!input.destroyed) input.setRawMode(false).destroy();
  };
}
