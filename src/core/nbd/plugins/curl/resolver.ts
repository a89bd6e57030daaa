import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { withoutBrackets } from '../../../ssh/endpoint.js';

/** Turns names into addresses, by `resolve=` first and then by the system, within the family of `ipresolve=`. */
export class Resolver {
  private readonly fixed = new Map<string, string[]>();

  /** Each entry is `[+]HOST:PORT:ADDRESS[,ADDRESS...]`, where HOST may be `*`, or `-HOST:PORT` to drop an earlier one. */
  constructor(
    entries: readonly string[],
    private readonly family: 0 | 4 | 6,
  ) {
    for (const entry of entries) {
      const [, sign, host, port, list] = /^([+-]?)(\[[^\]]+\]|[^:]+):(\d{1,5})(?::(.*))?$/.exec(entry.trim()) ?? [];
      const addresses = (list ?? '').split(',').map((address) => withoutBrackets(address.trim()));
      if (host === undefined || (sign !== '-' && !addresses.every(isIP))) {
        throw new UsageError(`resolve=${quoted(entry)}: expected HOST:PORT:ADDRESS, with an IP address`);
      }
      const key = `${withoutBrackets(host).toLowerCase()}:${Number(port)}`;
      if (sign === '-') this.fixed.delete(key);
      else this.fixed.set(key, addresses);
    }
  }

  async addresses(host: string, port: number): Promise<LookupAddress[]> {
    const known = this.fixed.get(`${host}:${port}`) ?? (isIP(host) ? [host] : this.fixed.get(`*:${port}`));
    if (!known) {
      return lookup(host, { all: true, family: this.family }).catch((cause) => {
        throw new Error(`could not resolve ${quoted(host)}`, { cause });
      });
    }
    const usable = known
      .map((address) => ({ address, family: isIP(address) }))
      .filter(({ family }) => this.family === 0 || family === this.family);
    if (usable.length === 0) throw new Error(`${quoted(host)} has no IPv${this.family} address`);
    return usable;
  }
}
