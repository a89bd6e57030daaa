import { unlessThrown } from '../base/async.js';
import { UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { servicePort } from '../forward/spec.js';
import type { Awaitable } from './device.js';
import type { ServerContext } from './plugin.js';
import { readSecret } from './secret.js';

type Parse<T> = (text: string, key: string, server: ServerContext) => Awaitable<T>;

/** @internal */
export interface ParamSpec {
  /** What help calls the value. */
  value: string;
  help: string;
  parse: Parse<unknown>;
  presence: 'required' | 'optional' | 'repeated';
  fallback?: unknown;
  aliases: string[];
  choices?: readonly string[];
  completes?: 'file' | 'folder' | 'host' | 'ssh-option' | 'remote-file';
  /** Completion leaves it out when it logs in. */
  secret?: boolean;
  /** The parameter is known, and refused with this reason. */
  refused?: string;
}

/** A `key=value` of a plugin or filter. It is required unless told otherwise, and the last value given wins. */
export class Param<T> {
  declare readonly type: T;

  /** @internal */
  constructor(/** @internal */ readonly spec: ParamSpec) {}

  default(fallback: T): Param<T> {
    return this.with({ presence: 'optional', fallback });
  }

  optional(): Param<T | undefined> {
    return this.with<T | undefined>({ presence: 'optional' });
  }

  /** Every value given, in order. */
  repeated(): Param<T[]> {
    return this.with<T[]>({ presence: 'repeated' });
  }

  alias(...aliases: string[]): Param<T> {
    return this.with({ aliases });
  }

  /** @internal */
  with<Value = T>(changes: Partial<ParamSpec>): Param<NoInfer<Value>> {
    return new Param({ ...this.spec, ...changes });
  }
}

export const TLS_MODES = ['off', 'on', 'require'] as const;
export type TlsMode = (typeof TLS_MODES)[number];

export type Params = Record<string, Param<unknown>>;
export type ParamValues<P extends Params> = { [Key in keyof P]: P[Key]['type'] };

function custom<T>(help: string, value: string, parse: Parse<T>): Param<T> {
  return new Param({ value, help, parse, presence: 'required', aliases: [] });
}

const asTyped = (text: string): string => text;

export const param = {
  /** `value` is what help calls the value. `parse` throws if the text is wrong. */
  custom,
  string: (help: string, value = 'TEXT'): Param<string> => custom(help, value, asTyped),
  file: (help: string): Param<string> => custom(help, 'FILE', asTyped).with({ completes: 'file' }),
  folder: (help: string): Param<string> => custom(help, 'FOLDER', asTyped).with({ completes: 'folder' }),
  size: (help: string): Param<number> => custom(help, 'SIZE', parseSize),
  boolean: (help: string): Param<boolean> => custom(help, 'BOOL', parseBoolean).with({ choices: ['true', 'false'] }),

  integer: (help: string, least = 0, most = Number.MAX_SAFE_INTEGER): Param<number> =>
    custom(help, 'N', (text, key) => parseInteger(text, key, least, most)),

  choice: <const T extends string>(help: string, choices: readonly T[]): Param<T> => {
    const parse = (text: string, key: string): T => {
      const chosen = choices.find((choice) => choice.toLowerCase() === text.toLowerCase());
      if (chosen === undefined) throw badValue(key, `one of ${choices.join(', ')}`, text);
      return chosen;
    };
    return custom(help, choices.join('|'), parse).with({ choices });
  },

  /** The text itself, `-` to ask for it, `+FILE` or `-FD`. */
  secret: (help: string): Param<string> => custom(help, 'SECRET|-|+FILE|-FD', readSecret).with({ secret: true }),
};

/** One of nbdkit's that tsh lacks. */
export function refusedParam(reason: string): Param<undefined> {
  const refuse = (_: string, key: string): never => {
    throw new UsageError(`${key}= is not supported: ${reason}`);
  };
  return custom(reason, '', refuse).with({ refused: reason }).optional();
}

/** `badValue('port', 'a port', text)`. */
export function badValue(key: string, wanted: string, text: string): UsageError {
  return new UsageError(`${key}= takes ${wanted}, not ${quoted(text)}`);
}

/** nbdkit's sizes: bytes, or sectors (s), or powers of 1024 (k to E), in either case. */
export function parseSize(text: string, key: string): number {
  const [, digits, unit = ''] = /^\s*\+?(\d+)([bskmgtpe]?)$/.exec(text.toLowerCase()) ?? [];
  if (!digits) throw badValue(key, 'a size such as 4096, 512K or 1G', text);
  const size = Number(digits) * (unit === 's' ? 512 : 1024 ** 'bkmgtpe'.indexOf(unit));
  if (!Number.isSafeInteger(size)) throw badValue(key, 'a size below 8P', text);
  return size;
}

export function parseBoolean(text: string, key: string): boolean {
  if (/^(1|t|true|y|yes|on)$/i.test(text)) return true;
  if (/^(0|f|false|n|no|off)$/i.test(text)) return false;
  throw badValue(key, 'true or false', text);
}

/** nbdkit also takes its booleans here, and two more words for require. */
export function parseTlsMode(text: string): TlsMode | undefined {
  if (/^(required?|force)$/i.test(text)) return 'require';
  return unlessThrown(() => (parseBoolean(text, '') ? 'on' : 'off'));
}

export function parsePort(text: string, key: string): number {
  const port = /^[a-z]/i.test(text) ? servicePort(text) : cInteger(text);
  if (port !== undefined && port >= 1 && port <= 65_535) return port;
  throw badValue(key, 'a port from 1 to 65535, or the name of a service', text);
}

/** C's forms, as in nbdkit: 10, 0x0a and 012 are equal. NaN for anything else. */
export function cInteger(text: string): number {
  const [, sign, digits] = /^\s*([+-]?)(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.exec(text) ?? [];
  const value = Number(digits?.replace(/^0(?=\d)/, '0o'));
  return sign === '-' ? 0 - value : value;
}

function parseInteger(text: string, key: string, least = 0, most = Number.MAX_SAFE_INTEGER): number {
  const value = cInteger(text);
  if (value >= least && value <= most) return value;
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  throw badValue(key, `a whole number ${range}`, text);
}
