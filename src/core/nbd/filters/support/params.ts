import { existsSync } from 'node:fs';
import { KiB, MiB, nativePath } from '../../../base/bytes.js';
import { badValue, type Param, param, parseBoolean, parseSize } from '../../params.js';

/** What a timer can take. */
export const LONGEST_WAIT_MS = 2 ** 31 - 1;

/** Seconds, or milliseconds with `ms`, as a number of milliseconds. */
export function duration(help: string): Param<number> {
  return param.custom(help, 'SECS|NNms', (text, key) => {
    const [, amount, unit] = /^\s*(\d+\.?\d*|\.\d+)(ms|s)?$/i.exec(text) ?? [];
    const ms = Number(amount) * (unit?.toLowerCase() === 'ms' ? 1 : 1000);
    if (!(ms <= LONGEST_WAIT_MS)) throw badValue(key, 'a time such as 2 or 50ms, below 24 days', text);
    return ms;
  });
}

export function blockSize(help: string): Param<number> {
  const parse = (text: string, key: string): number => {
    const size = parseSize(text, key);
    if (size >= 4 * KiB && size <= 32 * MiB && Number.isInteger(Math.log2(size))) return size;
    throw badValue(key, 'a power of two from 4K to 32M', text);
  };
  return param.custom(help, 'SIZE', parse).default(64 * KiB);
}

/** True, false, or true while the file at an absolute path exists. */
export function liveSwitch(help: string): Param<(() => boolean) | undefined> {
  const parse = (text: string, key: string): (() => boolean) => {
    if (text.startsWith('/')) return () => existsSync(nativePath(text));
    const on = parseBoolean(text, key);
    return () => on;
  };
  return param.custom(help, 'BOOL|/PATH', parse).optional();
}

export interface Ranked<T> {
  value: T;
  rank: number;
}

let parsed = 0;

/** For two parameters that set the same thing, such as `wdelay` and `delay-zero`: see `lastGiven`. */
export function ranked<T>(plain: Param<T>): Param<Ranked<T> | undefined> {
  return plain
    .with<Ranked<T>>({ parse: async (...args) => ({ value: await plain.spec.parse(...args), rank: ++parsed }) })
    .optional();
}

/** As in nbdkit, the one that stands later on the command line wins. */
export function lastGiven<T>(one: Ranked<T> | undefined, other: Ranked<T> | undefined): T | undefined {
  return ((one?.rank ?? 0) > (other?.rank ?? 0) ? one : other)?.value;
}
