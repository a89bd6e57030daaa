// JavaScript has no types to stop a wrong argument, and one that reaches the server can end the whole connection.
import { inspect } from 'node:util';
import { UsageError } from '../core/base/errors.js';
import { nearest, printable, quoted } from '../core/base/text.js';

/** Gives `value` back, or throws a UsageError about `name`. */
export type Check = <T>(name: string, value: T) => T;

/** A check for each option, so that none can be added without one. */
export type Shape<Options> = Record<keyof Options, Check>;

/** Strings and objects are only named, since they may hold a secret. */
function describe(value: unknown): string {
  if (Array.isArray(value)) return 'a list';
  if (value instanceof Date) return 'a Date';
  if (typeof value === 'object' && value !== null) return 'an object';
  if (typeof value === 'string') return value.includes('\0') ? 'a string with a NUL' : 'a string';
  return typeof value === 'function' ? 'a function' : inspect(value);
}

export function that(wanted: string, fits: (value: unknown) => boolean): Check {
  return (name, value) => {
    if (fits(value)) return value;
    throw new UsageError(`${name} takes ${wanted}, not ${describe(value)}`);
  };
}

const isRecord = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value);

/** sshd ends the connection, or the SFTP session, over a NUL in a string. */
export const text: Check = that('a string', (value) => typeof value === 'string' && !value.includes('\0'));
export const data: Check = that(
  'a string or bytes',
  (value) => typeof value === 'string' || value instanceof Uint8Array,
);
export const boolean: Check = that('true or false', (value) => typeof value === 'boolean');
export const callback: Check = that('a function', (value) => typeof value === 'function');
export const signal: Check = that('an AbortSignal', (value) => value instanceof AbortSignal);
export const list: Check = that('a list', Array.isArray);
export const object: Check = that('an object', isRecord);
export const seconds: Check = that(
  'seconds since 1970',
  (value) => typeof value === 'number' && value >= 0 && value < 2 ** 32,
);

export function whole(least: number, most = Number.MAX_SAFE_INTEGER): Check {
  const wanted = `a whole number from ${least}${most < Number.MAX_SAFE_INTEGER ? ` to ${most}` : ' up'}`;
  return that(wanted, (value) => Number.isInteger(value) && (value as number) >= least && (value as number) <= most);
}

export const count: Check = whole(0);
export const uint32: Check = whole(0, 2 ** 32 - 1);

export function oneOf(...words: string[]): Check {
  return (name, value) => {
    if (words.includes(value as string)) return value;
    const given = typeof value === 'string' ? quoted(value) : describe(value);
    throw new UsageError(`${name} takes one of ${words.join(', ')}, not ${given}`);
  };
}

export function listOf(each: Check): Check {
  return (name, value) => {
    for (const [index, item] of (list(name, value) as unknown[]).entries()) each(`${name}[${index}]`, item);
    return value;
  };
}

/** An object with any keys. One whose value is undefined counts as absent, here and in `options`. */
export function recordOf(each: Check): Check {
  return (name, value) => {
    for (const [key, item] of Object.entries(object(name, value) as object))
      if (item !== undefined) each(`${name}.${printable(text(`a key of ${name}`, key))}`, item);
    return value;
  };
}

/** An object with only the keys of `shape`. Unless some of them are `required`, it may be left out. */
export function options<Options>(shape: Shape<Options>, ...required: (keyof Options & string)[]): Check {
  const checks = new Map<string, Check>(Object.entries(shape));
  return (name, value) => {
    if (value === undefined && required.length === 0) return value;
    const given = object(name, value) as Record<string, unknown>;
    for (const key of new Set([...Object.keys(given), ...required])) {
      if (given[key] === undefined && !required.some((other) => other === key)) continue;
      const check = checks.get(key);
      if (!check) {
        const meant = nearest(key, checks.keys());
        const hint = meant ? `Did you mean ${meant}?` : `There are: ${[...checks.keys()].join(', ')}.`;
        throw new UsageError(`${quoted(key)} is not known in ${name}`, { hint });
      }
      check(name === 'options' ? key : `${name}.${key}`, given[key]);
    }
    return value;
  };
}

export const onlySignal: Check = options({ signal });
