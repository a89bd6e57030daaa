import { allEnded } from '../../../base/async.js';
import { MiB } from '../../../base/bytes.js';
import type { BlockSize, Extent, Layer } from '../../device.js';
import { BlockStore } from './block-store.js';
import { TemporaryFile } from './files.js';
import { RangeLock } from './range-lock.js';
import { inPieces, readRange } from './requests.js';

/** The part of a range that lies in one block. */
export interface Piece {
  block: number;
  /** On the disk. */
  offset: number;
  length: number;
  whole: boolean;
}

const PREFETCH_STEP = 4 * MiB;

/** Blocks that stand in for those of the disk below: the heart of `cow` and `cache`. Changes need `locked`. */
export class Overlay {
  private readonly lock = new RangeLock();

  private constructor(
    readonly store: BlockStore,
    readonly size: number,
    readonly blockSize: number,
  ) {}

  static async create(folder: string, size: number, blockSize: number): Promise<Overlay> {
    return new Overlay(new BlockStore(await TemporaryFile.create(folder), blockSize), size, blockSize);
  }

  /** Runs `work` while nothing else touches the blocks of a range. */
  locked<T>(offset: number, length: number, work: () => Promise<T>, alone = true): Promise<T> {
    const [start, end] = this.wholeBlocks(offset, length);
    return this.lock.hold(start, end, alone, work);
  }

  *pieces(offset: number, length: number): Generator<Piece> {
    for (let at = offset; at < offset + length; ) {
      const [start, end] = this.wholeBlocks(at, 1);
      const count = Math.min(end, offset + length) - at;
      yield { block: start / this.blockSize, offset: at, length: count, whole: count === end - start };
      at += count;
    }
  }

  /** With `keep`, the blocks that had to be read from below are stored. */
  read(next: Layer, buffer: Buffer, offset: number, keep: boolean): Promise<void> {
    const work = (): Promise<void> => {
      const reads = this.gaps(offset, buffer.length).map(async ([start, end]) => {
        const target = buffer.subarray(start - offset, end - offset);
        if (keep) target.set(await this.fetch(next, start, end - start));
        else await next.read(target, start);
      });
      for (const piece of this.pieces(offset, buffer.length)) {
        if (this.store.has(piece.block))
          reads.push(this.store.read(piece.block, partOf(buffer, offset, piece), piece.offset % this.blockSize));
      }
      return allEnded(reads);
    };
    return this.locked(offset, buffer.length, work, keep);
  }

  /** Stores a range ahead of its use. It may be gigabytes long, so it goes in steps, with `between` after each. */
  async prefetch(next: Layer, offset: number, length: number, between?: () => Promise<void>): Promise<void> {
    for (let at = offset; at < offset + length; at += PREFETCH_STEP) {
      const count = Math.min(PREFETCH_STEP, offset + length - at);
      await this.locked(at, count, () =>
        allEnded(this.gaps(at, count).map(([start, end]) => this.fetch(next, start, end - start))),
      );
      await between?.();
    }
  }

  /** A block that is written in part and not held is read from `next` first, or without `next` left out. */
  write(data: Buffer, offset: number, next?: Layer): Promise<void> {
    return allEnded(
      Array.from(this.pieces(offset, data.length), async (piece) => {
        const part = partOf(data, offset, piece);
        if (piece.whole) return this.store.put(piece.block, part);
        if (next && !this.store.has(piece.block)) await this.fetch(next, piece.offset, piece.length);
        if (this.store.has(piece.block)) await this.store.patch(piece.block, part, piece.offset % this.blockSize);
      }),
    );
  }

  /** Whole blocks take no room. `next` is as for `write`. */
  async zero(offset: number, length: number, next?: Layer): Promise<void> {
    for (const piece of this.pieces(offset, length)) {
      if (piece.whole) this.store.putZeros(piece.block);
      else if (!this.store.isZeros(piece.block)) await this.write(Buffer.alloc(piece.length), piece.offset, next);
    }
  }

  /** Sends blocks that are held down to `next`. */
  async writeBack(next: Layer, offset: number, length: number): Promise<void> {
    const data = Buffer.allocUnsafe(length);
    await allEnded(
      Array.from(this.pieces(offset, length), (p) => this.store.read(p.block, partOf(data, offset, p), 0)),
    );
    await inPieces(next, data, offset, (piece, at) => next.write?.(piece, at));
  }

  /** The extents of `next`, but for blocks of zeros and those that `differ` from it. */
  extents(next: Layer, offset: number, length: number, differs: (block: number) => boolean): Promise<Extent[]> {
    const work = async (): Promise<Extent[]> => {
      const extents: Extent[] = [];
      let at = offset;
      for (const under of await next.extents(offset, length)) {
        for (const { block, length } of this.pieces(at, under.length)) {
          const zero = this.store.isZeros(block);
          extents.push(zero || differs(block) ? { length, hole: zero, zero } : { ...under, length });
        }
        at += under.length;
      }
      return extents;
    };
    return this.locked(offset, length, work, false);
  }

  /** What to tell clients: a write of less than a block costs a read. */
  blockSizesOver({ blockSize: under }: Layer): BlockSize {
    const maximum = under?.maximum ?? 0xffff_ffff;
    const preferred = Math.max(under?.preferred ?? 0, this.blockSize <= maximum ? this.blockSize : 0);
    return { minimum: under?.minimum ?? 1, preferred, maximum };
  }

  private wholeBlocks(offset: number, length: number): [start: number, end: number] {
    const end = Math.ceil((offset + length) / this.blockSize) * this.blockSize;
    return [offset - (offset % this.blockSize), Math.min(this.size, end)];
  }

  /** The stretches of a range that are not held. */
  private gaps(offset: number, length: number): [start: number, end: number][] {
    const gaps: [number, number][] = [];
    for (const piece of this.pieces(offset, length)) {
      if (this.store.has(piece.block)) continue;
      const last = gaps.at(-1);
      if (last?.[1] === piece.offset) last[1] += piece.length;
      else gaps.push([piece.offset, piece.offset + piece.length]);
    }
    return gaps;
  }

  /** Reads and stores the blocks of a gap, and gives the gap's own bytes. */
  private async fetch(next: Layer, offset: number, length: number): Promise<Buffer> {
    const [start, end] = this.wholeBlocks(offset, length);
    const data = await readRange(next, start, end - start);
    await this.write(data, start);
    return data.subarray(offset - start, offset - start + length);
  }
}

function partOf(buffer: Buffer, offset: number, piece: Piece): Buffer {
  return buffer.subarray(piece.offset - offset, piece.offset - offset + piece.length);
}
