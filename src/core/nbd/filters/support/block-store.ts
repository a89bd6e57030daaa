import type { TemporaryFile } from './files.js';

const ABSENT = 0;
const ZEROS = 1;
const FIRST_SLOT = 2;
const BLOCKS_PER_PAGE = 1024;

/**
 * Whole blocks of a disk in the slots of a temporary file. Slots are used again, so the file is only as large as
 * the most that was held at once. The caller sees to it that a block is not changed while it is in use.
 */
export class BlockStore {
  /** The blocks that take a slot, least recently used first. Kept only if it is set. */
  recent?: Set<number>;
  private readonly pages = new Map<number, Uint32Array>();
  private readonly freeSlots: number[] = [];
  private nextSlot = FIRST_SLOT;

  constructor(
    private readonly file: TemporaryFile,
    private readonly blockSize: number,
  ) {}

  has(block: number): boolean {
    return this.slotOf(block) !== ABSENT;
  }

  isZeros(block: number): boolean {
    return this.slotOf(block) === ZEROS;
  }

  async read(block: number, buffer: Buffer, start: number): Promise<void> {
    if (this.isZeros(block)) buffer.fill(0);
    else await this.file.read(buffer, this.use(block) + start);
  }

  /** Stores all of a block. */
  async put(block: number, data: Buffer): Promise<void> {
    if (this.slotOf(block) >= FIRST_SLOT) return this.patch(block, data, 0);
    const slot = this.freeSlots.pop() ?? this.nextSlot++;
    try {
      await this.file.write(data, (slot - FIRST_SLOT) * this.blockSize);
    } catch (error) {
      this.freeSlots.push(slot);
      throw error;
    }
    this.assign(block, slot);
    this.use(block);
  }

  /** Changes part of a block that is held. */
  patch(block: number, data: Buffer, start: number): Promise<void> {
    if (!this.isZeros(block)) return this.file.write(data, this.use(block) + start);
    return this.put(block, Buffer.alloc(this.blockSize).fill(data, start, start + data.length));
  }

  putZeros(block: number): void {
    this.assign(block, ZEROS);
  }

  drop(block: number): void {
    if (this.has(block)) this.assign(block, ABSENT);
  }

  close(): Promise<void> {
    return this.file.close();
  }

  /** Marks a block as just used, and gives its place in the file. */
  private use(block: number): number {
    this.recent?.delete(block);
    this.recent?.add(block);
    return (this.slotOf(block) - FIRST_SLOT) * this.blockSize;
  }

  private slotOf(block: number): number {
    return this.pages.get(Math.floor(block / BLOCKS_PER_PAGE))?.[block % BLOCKS_PER_PAGE] ?? ABSENT;
  }

  private assign(block: number, slot: number): void {
    const old = this.slotOf(block);
    if (old >= FIRST_SLOT) {
      this.freeSlots.push(old);
      this.recent?.delete(block);
    }
    const key = Math.floor(block / BLOCKS_PER_PAGE);
    const page = this.pages.get(key) ?? new Uint32Array(BLOCKS_PER_PAGE);
    page[block % BLOCKS_PER_PAGE] = slot;
    this.pages.set(key, page);
  }
}
