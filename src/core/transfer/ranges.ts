/** From `start` up to, not including, `end`. */
export type Range = [start: number, end: number];

/** A set of byte offsets, kept as sorted ranges that do not touch. */
export class Ranges {
  private ranges: Range[] = [];

  constructor(ranges: Iterable<Range> = []) {
    for (const [start, end] of ranges) this.add(start, end);
  }

  get total(): number {
    return this.ranges.reduce((total, [start, end]) => total + end - start, 0);
  }

  list(): readonly Range[] {
    return this.ranges;
  }

  add(start: number, end: number): void {
    if (end <= start) return;
    const before = this.ranges.filter((range) => range[1] < start);
    const after = this.ranges.filter((range) => range[0] > end);
    const touched = this.ranges.slice(before.length, this.ranges.length - after.length);
    this.ranges = [
      ...before,
      [Math.min(start, touched[0]?.[0] ?? start), Math.max(end, touched.at(-1)?.[1] ?? end)],
      ...after,
    ];
  }

  /** What the set lacks below `size`. */
  missing(size: number): Range[] {
    const gaps: Range[] = [];
    let at = 0;
    for (const [start, end] of [...this.ranges, [size, size] as Range]) {
      if (at < Math.min(start, size)) gaps.push([at, Math.min(start, size)]);
      at = end;
    }
    return gaps;
  }
}
