// The report of nbdkit-stats-filter(1), which people's scripts read.
import { GiB, KiB, MiB } from '../../../base/bytes.js';
import type { Request, RequestKind } from './requests.js';

interface Tally {
  count: number;
  bytes: number;
}

/** Requests whose length has the same highest bit. */
interface SizeClass extends Tally {
  bits: number;
  /** How many had an offset with each number of low zero bits. */
  alignments: number[];
}

interface KindTally extends Tally {
  ms: number;
  sizes: Map<number, SizeClass>;
}

const KINDS: RequestKind[] = ['read', 'write', 'trim', 'zero', 'extents', 'cache', 'flush'];
const ALIGNED_TO_ALL = 64;

const sum = (numbers: number[]): number => numbers.reduce((total, each) => total + each, 0);

export class Statistics {
  private readonly started = performance.now();
  private readonly kinds = new Map<RequestKind, KindTally>();

  constructor(private readonly percentile: number) {}

  record({ kind, offset, length }: Request, ms: number): void {
    const tally: KindTally = this.kinds.get(kind) ?? { count: 0, bytes: 0, ms: 0, sizes: new Map() };
    this.kinds.set(kind, tally);
    tally.count++;
    tally.bytes += length;
    tally.ms += ms;
    if (length === 0) return;
    const bits = 31 - Math.clz32(length);
    const size = tally.sizes.get(bits) ?? { bits, count: 0, bytes: 0, alignments: Array(ALIGNED_TO_ALL + 1).fill(0) };
    tally.sizes.set(bits, size);
    size.count++;
    size.bytes += length;
    let zeros = 0;
    for (let rest = offset; zeros < ALIGNED_TO_ALL && rest % 2 === 0; rest /= 2) zeros++;
    size.alignments[zeros] = (size.alignments[zeros] ?? 0) + 1;
  }

  report(): string {
    const ms = performance.now() - this.started;
    const total = (field: keyof Tally, ...without: RequestKind[]): number =>
      sum([...this.kinds].map(([kind, tally]) => (without.includes(kind) ? 0 : tally[field])));
    const moved = total('bytes', 'extents', 'cache');
    const lines = [`total: ${total('count', 'cache')} ops, ${seconds(ms)}, ${amount(moved)}, ${rate(moved, ms)}`];
    for (const kind of KINDS) {
      const tally = this.kinds.get(kind);
      if (!tally) continue;
      const rates = `${rate(tally.bytes, tally.ms)} op, ${rate(tally.bytes, ms)} total`;
      lines.push(`${kind}: ${tally.count} ops, ${seconds(tally.ms)}, ${amount(tally.bytes)}, ${rates}`);
      if (this.percentile > 0 && tally.sizes.size > 0)
        lines.push('  Request size and alignment breakdown:', ...this.breakdown(tally), '');
    }
    return `${lines.join('\n')}\n`;
  }

  /** The commonest sizes, until they cover the percentile. */
  private *breakdown(all: KindTally): Generator<string> {
    const rest = { count: all.count, bytes: all.bytes };
    const line = ({ count, bytes }: Tally): string =>
      `${percent(count, all.count, 4)} (${count} reqs, ${amount(bytes)} total)`;
    for (const size of [...all.sizes.values()].sort((a, b) => b.count - a.count || b.bits - a.bits)) {
      if (rest.count * 100 <= all.count * (100 - this.percentile)) return yield `    other sizes: ${line(rest)}`;
      yield `    ${String(size.bits).padStart(2)} bits: ${line(size)}`;
      yield* this.alignments(size);
      rest.count -= size.count;
      rest.bytes -= size.bytes;
    }
  }

  /** Each line counts the requests that are at least so well aligned. */
  private *alignments({ alignments, count }: SizeClass): Generator<string> {
    for (let bits = 0; bits < ALIGNED_TO_ALL; bits++) {
      if (!alignments[bits]) continue;
      const aligned = sum(alignments.slice(bits));
      const start = `         ${String(bits).padStart(2)}`;
      if (aligned < Math.floor((count * (100 - this.percentile)) / 100))
        return yield `${start}+ bit-aligned: ${percent(aligned, count, 4)} (${aligned})`;
      yield `${start} bit aligned: ${percent(aligned, count, 5)} (${aligned})`;
    }
  }
}

const seconds = (ms: number): string => `${(ms / 1000).toFixed(6)} s`;
const rate = (bytes: number, ms: number): string => `${amount(Math.floor((bytes * 1000) / Math.max(ms, 0.001)))}/s`;
const percent = (part: number, whole: number, width: number): string =>
  `${((100 * part) / whole).toFixed(1).padStart(width)}%`;

function amount(bytes: number): string {
  const [name, unit] = Object.entries({ GiB, MiB, KiB }).find(([, unit]) => bytes >= unit) ?? [];
  return unit ? `${(bytes / unit).toFixed(2)} ${name}` : `${bytes} bytes`;
}
