import { allEnded, ignore } from '../../../base/async.js';
import { Budget } from '../../../base/budget.js';
import { MiB } from '../../../base/bytes.js';
import { DiskError, type Extent, type Layer } from '../../device.js';
import type { Overlay } from './overlay.js';

const WRITE_BACK_RUN = MiB;
const WRITE_BACK_AT_ONCE = 32 * MiB;

/** An overlay that knows which of its blocks the disk below has yet to get, and that stays within a size. */
export class BlockCache {
  readonly size: number;
  private readonly dirty = new Set<number>();
  private readonly writing = new Budget(() => WRITE_BACK_AT_ONCE);
  private reclaiming?: Promise<void>;

  /** Above `limits.high` bytes, blocks are given up until `limits.low` are left. */
  constructor(
    readonly overlay: Overlay,
    private readonly limits?: { high: number; low: number },
  ) {
    this.size = overlay.size;
    if (limits) overlay.store.recent = new Set();
  }

  get unwrittenBytes(): number {
    return this.dirty.size * this.overlay.blockSize;
  }

  /** Waits for the blocks that are on their way down. */
  async close(): Promise<void> {
    await this.writing.run(async () => this.overlay.store.close(), WRITE_BACK_AT_ONCE);
  }

  /** Makes a change in the overlay alone. */
  async hold(next: Layer, offset: number, length: number, change: () => Promise<void>): Promise<void> {
    const { overlay, dirty } = this;
    await overlay.locked(offset, length, () =>
      change().finally(() => {
        for (const { block } of overlay.pieces(offset, length)) {
          if (overlay.store.isZeros(block)) dirty.delete(block);
          else if (overlay.store.has(block)) dirty.add(block);
        }
      }),
    );
    await this.reclaim(next);
  }

  /** Makes a change below, then has `follow` bring the blocks that are held into line with it. */
  async pass(next: Layer, offset: number, length: number, change: () => unknown, follow: () => unknown): Promise<void> {
    await this.overlay.locked(offset, length, async () => {
      try {
        await change();
        await follow();
      } catch (error) {
        // What the disk below now holds is unknown.
        for (const { block } of this.overlay.pieces(offset, length)) this.dropIfClean(block);
        throw error;
      }
    });
    await this.reclaim(next);
  }

  /** After a zero or a trim below: drops the blocks that it covered, and zeroes the rest of the range. */
  async clear(offset: number, length: number): Promise<void> {
    for (const piece of this.overlay.pieces(offset, length)) {
      if (piece.whole) this.dirty.delete(piece.block);
      if (!this.dropIfClean(piece.block)) await this.overlay.zero(piece.offset, piece.length);
    }
  }

  extents(next: Layer, offset: number, length: number): Promise<Extent[]> {
    return this.overlay.extents(next, offset, length, (block) => this.dirty.has(block));
  }

  /** A block stays dirty until its write has succeeded, so a failed flush can be tried again. */
  writeBack(next: Layer, blocks: Iterable<number> = this.dirty): Promise<void> {
    const { overlay, dirty } = this;
    const send = async (run: number[]): Promise<void> => {
      if (!next.write) throw new DiskError('EROFS', 'cache: the disk below no longer takes the writes that are held');
      await overlay.writeBack(next, ...this.rangeOf(run));
      for (const block of run) dirty.delete(block);
    };
    return allEnded(
      this.dirtyRuns(blocks).map((run) => {
        const [offset, length] = this.rangeOf(run);
        // Some may have been written or dropped while this waited.
        return this.writing.run(
          () => overlay.locked(offset, length, () => allEnded(this.dirtyRuns(run).map(send))),
          length,
        );
      }),
    );
  }

  /** Requests wait here while the cache is too large, so that they cannot outrun it. */
  async reclaim(next: Layer): Promise<void> {
    const { store, blockSize } = this.overlay;
    const { recent } = store;
    while (this.limits && recent && recent.size * blockSize > this.limits.high) {
      // Another client's failure is not this one's.
      if (this.reclaiming) await this.reclaiming.catch(ignore);
      else {
        const surplus = recent.size - Math.floor(this.limits.low / blockSize);
        this.reclaiming = this.evict(next, [...recent].slice(0, surplus));
        await this.reclaiming;
      }
    }
  }

  private async evict(next: Layer, blocks: number[]): Promise<void> {
    try {
      await this.writeBack(next, blocks);
      for (const block of blocks) {
        // One that has been zeroed meanwhile takes no room, and the disk below knows nothing of its zeros.
        await this.overlay.locked(
          ...this.rangeOf([block]),
          async () => this.overlay.store.isZeros(block) || this.dropIfClean(block),
        );
      }
    } finally {
      this.reclaiming = undefined;
    }
  }

  private dropIfClean(block: number): boolean {
    const clean = !this.dirty.has(block);
    if (clean) this.overlay.store.drop(block);
    return clean;
  }

  private dirtyRuns(blocks: Iterable<number>): number[][] {
    const runs: number[][] = [];
    for (const block of [...blocks].filter((block) => this.dirty.has(block)).sort((a, b) => a - b)) {
      const run = runs.at(-1);
      if (run?.at(-1) === block - 1 && run.length * this.overlay.blockSize < WRITE_BACK_RUN) run.push(block);
      else runs.push([block]);
    }
    return runs;
  }

  private rangeOf(run: number[]): [offset: number, length: number] {
    const offset = (run[0] as number) * this.overlay.blockSize;
    return [offset, Math.min(run.length * this.overlay.blockSize, this.size - offset)];
  }
}
