import { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { KiB, MiB, totalLength } from '../core/base/bytes.js';
import { Queue } from '../core/base/queue.js';
import type { FileSystem, OpenFile } from '../core/files/file-system.js';

/** More than the link's capacity is kept waiting, which is how the tuner learns that there is more to carry. */
const BACKLOG = MiB;
/** What a write counts for at least, which bounds how many small ones are in flight. */
const LEAST_WRITE_COST = 4 * KiB;

type Pace = Pick<FileSystem, 'requestSize' | 'capacity'>;

/** The bytes from `start` up to `end` or the end of the file, in order, with many reads in flight. */
export async function* readAhead(
  file: OpenFile,
  pace: Pace,
  { start = 0, end = Infinity, signal }: { start?: number; end?: number; signal?: AbortSignal },
): AsyncGenerator<Buffer> {
  const reads = new Queue<{ length: number; pieces: Promise<Buffer[]> }>();
  let asked = start;
  const ask = (): void => {
    const length = Math.min(pace.requestSize, end - asked);
    const pieces = file.read(asked, length);
    pieces.catch(ignore);
    reads.push({ length, pieces });
    asked += length;
  };
  if (asked < end) ask();
  // Only a hint: a file may grow, and those in /proc say that they are empty.
  const { size = Infinity } = await abortable(file.stat(), signal);
  for (let done = start; done < end; ) {
    while (asked < end && (asked === done || (asked <= size && asked - done < pace.capacity + BACKLOG))) ask();
    const read = reads.shift();
    if (!read) return;
    const pieces = await abortable(read.pieces, signal);
    const whole = totalLength(pieces) === read.length;
    yield* pieces;
    if (!whole) return;
    done += read.length;
  }
}

/** Opens the file at the first read, and closes it however the stream ends. */
export function readStream(
  open: () => Promise<OpenFile>,
  pace: Pace,
  { start, end, signal }: { start?: number; end?: number; signal?: AbortSignal },
): Readable {
  async function* content(): AsyncGenerator<Buffer> {
    const file = await open();
    try {
      yield* readAhead(file, pace, { start, end, signal });
    } finally {
      file.close().catch(ignore);
    }
  }
  return Readable.from(content(), { objectMode: false, signal });
}

type Callback = (error?: Error | null) => void;

/** Takes data before the server has confirmed what came earlier. 'finish' means that all is written and closed. */
export class WriteBehind extends Writable {
  private readonly gathered: Buffer[] = [];
  private gatheredBytes = 0;
  private inFlight = 0;
  private flushing?: NodeJS.Immediate;
  /** Runs after each confirmed write, while a write or the end is held back. */
  private waiting?: () => void;

  constructor(
    private readonly file: Promise<OpenFile>,
    private readonly pace: Pace,
    private offset: number,
    signal?: AbortSignal,
  ) {
    super({ signal });
    file.catch((error: Error) => this.destroy(error));
  }

  override _write(chunk: Buffer, _encoding: string, done: Callback): void {
    // A copy, because the chunk is the writer's again once `done` is called.
    this.gathered.push(Buffer.from(chunk));
    this.gatheredBytes += chunk.length;
    if (this.gatheredBytes >= this.pace.requestSize) this.flush();
    else this.flushing ??= setImmediate(() => this.flush());
    this.when(() => this.inFlight < this.pace.capacity + BACKLOG, done);
  }

  override _final(done: Callback): void {
    this.flush();
    const close = (): void => void this.file.then((file) => file.close()).then(() => done(), done);
    this.when(() => this.inFlight === 0, close);
  }

  override _destroy(error: Error | null, done: Callback): void {
    clearImmediate(this.flushing);
    if (!this.writableFinished) this.file.then((file) => file.close()).catch(ignore);
    done(error);
  }

  private when(ready: () => boolean, action: () => void): void {
    this.waiting = ready() ? undefined : () => this.when(ready, action);
    if (!this.waiting) action();
  }

  private flush(): void {
    clearImmediate(this.flushing);
    this.flushing = undefined;
    const { offset, gatheredBytes: length } = this;
    const pieces = this.gathered.splice(0);
    if (length === 0) return;
    const cost = Math.max(length, LEAST_WRITE_COST);
    this.gatheredBytes = 0;
    this.offset += length;
    this.inFlight += cost;
    this.file
      .then((file) => file.write(offset, pieces))
      .then(
        () => {
          this.inFlight -= cost;
          this.waiting?.();
        },
        (error: Error) => this.destroy(error),
      );
  }
}
