import { MiB } from '../../../base/bytes.js';

const MOST_KEPT = 48 * MiB;
/** What keeping a write costs besides its bytes. */
const OVERHEAD = 256;

export interface Write {
  offset: number;
  data: Buffer;
}

interface KeptWrite extends Write {
  serial: number;
}

/**
 * The writes that the server has acknowledged but may hold only in its memory. A lost connection may mean that it
 * crashed, so copies are kept, as far as there is room, to be written again.
 */
export class Unflushed {
  /** The serial number of the latest write. */
  latest = 0;
  keptBytes = 0;
  private kept: KeptWrite[] = [];
  private flushedUpTo = 0;
  private droppedUpTo = 0;

  constructor(private readonly mostKept = MOST_KEPT) {}

  get any(): boolean {
    return this.latest > this.flushedUpTo;
  }

  /** Whether every one of them is kept. */
  get complete(): boolean {
    return this.droppedUpTo <= this.flushedUpTo;
  }

  /** Once some are missing, keeping more is of use only while a flush is under way that will cover those. */
  add({ offset, data }: Write, flushing: boolean): void {
    const serial = ++this.latest;
    if (this.keptBytes + data.length + OVERHEAD <= this.mostKept && (this.complete || flushing)) {
      this.kept.push({ serial, offset, data: Buffer.from(data) });
      this.keptBytes += data.length + OVERHEAD;
    } else {
      // The older copies must go too: written again, they could undo this write.
      this.kept = [];
      this.keptBytes = 0;
      this.droppedUpTo = serial;
    }
  }

  /** Those up to `serial` need no more care. */
  settle(serial: number): void {
    this.flushedUpTo = Math.max(this.flushedUpTo, serial);
    this.kept = this.kept.filter((write) => write.serial > serial);
    this.keptBytes = this.kept.reduce((total, { data }) => total + data.length + OVERHEAD, 0);
  }

  /** Gives up on those that were not kept. */
  forgetDropped(): void {
    this.settle(this.droppedUpTo);
  }

  /** The kept writes, merged so that none overlaps another and they can be sent in any order. */
  merged(): Write[] {
    const groups: { offset: number; end: number; writes: KeptWrite[] }[] = [];
    for (const write of this.kept.toSorted((a, b) => a.offset - b.offset)) {
      const end = write.offset + write.data.length;
      const last = groups.at(-1);
      if (last && write.offset < last.end) {
        last.end = Math.max(last.end, end);
        last.writes.push(write);
      } else groups.push({ offset: write.offset, end, writes: [write] });
    }
    return groups.map(({ offset, end, writes }) => {
      if (writes.length === 1) return writes[0] as Write;
      const data = Buffer.allocUnsafe(end - offset);
      for (const write of writes.sort((a, b) => a.serial - b.serial)) data.set(write.data, write.offset - offset);
      return { offset, data };
    });
  }
}
