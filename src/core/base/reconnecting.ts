import { printable } from './text.js';
import { formatDuration } from './units.js';

export interface Reconnecting {
  /** From 1. */
  attempt: number;
  delayMs: number;
  /** What ended the connection, or the last attempt. */
  reason: string;
}

export function describeReconnecting({ attempt, delayMs, reason }: Reconnecting): string {
  return `${printable(reason)}; reconnecting${delayMs > 0 ? ` in ${formatDuration(delayMs)}` : ''} (attempt ${attempt})`;
}
