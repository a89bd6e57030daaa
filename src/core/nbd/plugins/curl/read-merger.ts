export interface PendingRead {
  buffer: Buffer;
  offset: number;
  resolve(): void;
  reject(error: unknown): void;
}

/** Neighbouring reads that one request fetches. `offset` and `length` cover those that are not yet answered. */
export class ReadRun {
  private filling = 0;
  private filled = 0;

  constructor(private readonly reads: PendingRead[]) {}

  get offset(): number {
    return this.reads[0]?.offset ?? 0;
  }

  get length(): number {
    return this.reads.reduce((sum, { buffer }) => sum + buffer.length, 0);
  }

  get full(): boolean {
    return this.filling === this.reads.length;
  }

  /** Takes the next bytes, and says how many of them did not fit. */
  write(piece: Buffer): number {
    let used = 0;
    for (let read = this.reads[this.filling]; read && used < piece.length; read = this.reads[this.filling]) {
      const copied = piece.copy(read.buffer, this.filled, used);
      used += copied;
      this.filled += copied;
      if (this.filled === read.buffer.length) [this.filling, this.filled] = [this.filling + 1, 0];
    }
    return piece.length - used;
  }

  /** Answers the reads that are full, except the last, which waits for the request to end well. Says if any were. */
  answerEarly(): boolean {
    const done = this.reads.splice(0, Math.min(this.filling, this.reads.length - 1));
    this.filling -= done.length;
    for (const read of done) read.resolve();
    return done.length > 0;
  }

  /** Forgets the bytes of the unanswered reads, before another try. */
  rewind(): void {
    this.filling = 0;
    this.filled = 0;
  }
}

/**
 * Clients ask for a few hundred KiB at a time, and a request costs a round trip whatever its size. So reads that have
 * to wait for a connection anyway go out together when they are neighbours. Nothing is read that was not asked for.
 */
export class ReadMerger {
  private readonly waiting = new Set<PendingRead>();
  private readonly byOffset = new Map<number, PendingRead>();
  private running = 0;

  constructor(
    private readonly fetch: (run: ReadRun) => Promise<void>,
    private readonly capacity: () => number,
    private readonly longestRun: number,
  ) {}

  read(buffer: Buffer, offset: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const read = { buffer, offset, resolve, reject };
      this.waiting.add(read);
      this.byOffset.set(offset, read);
      this.dispatch();
    });
  }

  private dispatch(): void {
    for (const oldest of this.waiting) {
      if (this.running >= this.capacity()) return;
      void this.run(this.takeFrom(oldest));
    }
  }

  private takeFrom(first: PendingRead): PendingRead[] {
    const reads: PendingRead[] = [];
    for (let read: PendingRead | undefined = first; read; read = this.byOffset.get(read.offset + read.buffer.length)) {
      if (read !== first && read.offset + read.buffer.length - first.offset > this.longestRun) break;
      reads.push(read);
      this.waiting.delete(read);
      if (this.byOffset.get(read.offset) === read) this.byOffset.delete(read.offset);
    }
    return reads;
  }

  private async run(reads: PendingRead[]): Promise<void> {
    this.running++;
    try {
      await this.fetch(new ReadRun([...reads]));
      for (const read of reads) read.resolve();
    } catch (error) {
      for (const read of reads) read.reject(error);
    }
    this.running--;
    this.dispatch();
  }
}
