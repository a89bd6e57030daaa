import { KiB } from '../base/bytes.js';
import type { BlockDevice, Extent, ZeroFlags } from './device.js';

const PAGE = 32 * KiB;
const PAGES_PER_GROUP = 1024;
const GROUP = PAGE * PAGES_PER_GROUP;
const ZERO_PAGE = Buffer.alloc(PAGE);

/** A disk in memory that holds only the pages which were written. Several clients may share one. */
export class SparseDisk implements BlockDevice {
  readonly fua = true;
  readonly fastZero = true;
  readonly multiConn = true;
  /** Two levels, so that a long hole is crossed quickly. ZERO_PAGE stands for a page of zeros that is no hole. */
  private readonly groups = new Map<number, (Buffer | undefined)[]>();

  constructor(public size: number) {}

  read(buffer: Buffer, offset: number): void {
    eachPage(offset, buffer.length, (at, start, length) => {
      (this.pageAt(at) ?? ZERO_PAGE).copy(buffer, at - offset, start, start + length);
    });
  }

  write(data: Buffer, offset: number): void {
    eachPage(offset, data.length, (at, start, length) => {
      let page = this.pageAt(at);
      if (!page || page === ZERO_PAGE) {
        page = Buffer.alloc(PAGE);
        this.setPage(at, page);
      }
      data.copy(page, start, at - offset, at - offset + length);
    });
  }

  zero(offset: number, length: number, { mayTrim }: ZeroFlags): void {
    eachPage(offset, length, (at, start, count) => {
      const page = this.pageAt(at);
      const keptInPart = page && count < PAGE && !page.fill(0, start, start + count).equals(ZERO_PAGE);
      if (!keptInPart && (page || !mayTrim)) this.setPage(at, mayTrim ? undefined : ZERO_PAGE);
    });
  }

  trim(offset: number, length: number): void {
    this.zero(offset, length, { mayTrim: true });
  }

  extents(offset: number, length: number): Extent[] {
    const extents: Extent[] = [];
    for (let at = offset; at < offset + length; ) {
      const unit = this.groups.has(Math.floor(at / GROUP)) ? PAGE : GROUP;
      const page = this.pageAt(at);
      const run = unit - (at % unit);
      extents.push({ length: run, hole: !page, zero: !page || page === ZERO_PAGE });
      at += run;
    }
    return extents;
  }

  /** Memory is as permanent as this disk gets, and all of it is cached. */
  flush(): void {}
  cache(): void {}

  private pageAt(at: number): Buffer | undefined {
    return this.groups.get(Math.floor(at / GROUP))?.[Math.floor((at % GROUP) / PAGE)];
  }

  private setPage(at: number, page: Buffer | undefined): void {
    const key = Math.floor(at / GROUP);
    const group = this.groups.get(key) ?? new Array(PAGES_PER_GROUP);
    group[Math.floor((at % GROUP) / PAGE)] = page;
    this.groups.set(key, group);
  }
}

/** Visits each page's part of a range: where it is on the disk, where in the page, and its length. */
function eachPage(offset: number, length: number, visit: (at: number, start: number, length: number) => void): void {
  for (let at = offset; at < offset + length; ) {
    const start = at % PAGE;
    const count = Math.min(PAGE - start, offset + length - at);
    visit(at, start, count);
    at += count;
  }
}
