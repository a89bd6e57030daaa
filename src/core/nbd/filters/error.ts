import { existsSync } from 'node:fs';
import { nativePath } from '../../base/bytes.js';
import { DiskError } from '../device.js';
import { badValue, type Param, param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { lastGiven, type Ranked, ranked } from './support/params.js';
import { intercept } from './support/requests.js';

const CODES = ['EPERM', 'EIO', 'ENOMEM', 'EINVAL', 'ENOSPC', 'ESHUTDOWN'];
const NAMES = {
  read: 'pread',
  write: 'pwrite',
  trim: 'trim',
  zero: 'zero',
  extents: 'extents',
  cache: 'cache',
} as const;

type Setting<T> = Param<Ranked<T> | undefined>;
type Settings<Key extends string> = Record<Key | `${Key}-file`, Setting<string>> &
  Record<`${Key}-rate`, Setting<number>>;

function settings<Key extends string>(key: Key, requests: string): Settings<Key> {
  return {
    [key]: ranked(param.choice(`The error for ${requests}; EIO by default`, CODES)),
    [`${key}-rate`]: ranked(param.custom(`The share of ${requests} that fail`, 'N%|0..1', parseRate)),
    [`${key}-file`]: ranked(param.file(`Fail ${requests} only while this file exists`)),
  } as Settings<Key>;
}

function parseRate(text: string, key: string): number {
  const [, amount, percent] = /^\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(%?)$/i.exec(text) ?? [];
  const rate = Number(amount) / (percent ? 100 : 1);
  if (!(rate <= 1)) throw badValue(key, 'a rate from 0 to 1, or from 0% to 100%', text);
  return rate;
}

export default defineFilter({
  name: 'error',
  summary: 'Fail requests at random, to test clients',
  params: {
    ...settings('error', 'requests'),
    ...settings('error-pread', 'reads'),
    ...settings('error-pwrite', 'writes'),
    ...settings('error-trim', 'trims'),
    ...settings('error-zero', 'zeroes'),
    ...settings('error-extents', 'extents requests'),
    ...settings('error-cache', 'cache requests'),
  },
  open: (next, config) =>
    intercept(next, async ({ kind, send }) => {
      if (kind === 'flush') return send(next);
      const name = NAMES[kind];
      const rate = lastGiven(config['error-rate'], config[`error-${name}-rate`]) ?? 0;
      const file = lastGiven(config['error-file'], config[`error-${name}-file`]);
      if (Math.random() >= rate || (file !== undefined && !existsSync(nativePath(file)))) return send(next);
      const code = lastGiven(config.error, config[`error-${name}`]) ?? 'EIO';
      throw new DiskError(code, `injecting ${code} error into ${name}`);
    }),
});
