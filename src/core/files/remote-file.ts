import { ignore } from '../base/async.js';
import { totalLength } from '../base/bytes.js';
import { ConnectionLostError, InterruptedError } from '../base/errors.js';
import { slicePieces } from '../base/pieces.js';
import { Queue } from '../base/queue.js';
import { quoted } from '../base/text.js';
import type { Attributes } from '../sftp/attributes.js';
import type { Handle, SftpClient } from '../sftp/client.js';
import { OpenFlag } from '../sftp/protocol.js';
import type { Lane } from './carrier.js';
import { type OpenFile, type OpenOptions, sameVersion } from './file-system.js';
import type { Pool } from './pool.js';
import type { Scheduler, Sender } from './scheduler.js';

const ACCESS = { read: OpenFlag.READ, write: OpenFlag.WRITE, 'read-write': OpenFlag.READ | OpenFlag.WRITE };
const CREATE = { new: OpenFlag.CREATE | OpenFlag.EXCLUSIVE, 'if-missing': OpenFlag.CREATE };

interface Request {
  start(lane: Lane, handle: Handle): void;
  reject(error: unknown): void;
}

/**
 * A file on a server, whose reads and writes go to whichever lane has room. Once any of its connections is lost
 * it fails for good, because a close there can no longer vouch for what was written: open it again.
 */
export class RemoteFile implements OpenFile, Sender {
  private readonly handles = new Map<Lane, Handle>();
  private readonly lanesTried = new WeakSet<Lane>();
  private readonly queue = new Queue<Request>();
  /** Closes of handles given up early. They count in close(). */
  private readonly earlyCloses: Promise<void>[] = [];
  /** Of a file that is only read: asked for ahead of the reads, behind which the answer would have to queue. */
  private asOpened?: Promise<Attributes>;
  private closed = false;
  private lost?: ConnectionLostError;

  private constructor(
    private readonly pool: Pool,
    private readonly scheduler: Scheduler,
    private readonly path: string,
    private readonly options: OpenOptions,
  ) {}

  static async open(
    pool: Pool,
    scheduler: Scheduler,
    lane: Lane,
    path: string,
    options: OpenOptions,
  ): Promise<RemoteFile> {
    const { access, create, truncate, append, mode } = options;
    const flags =
      ACCESS[access] |
      (create ? CREATE[create] : 0) |
      (truncate ? OpenFlag.TRUNCATE : 0) |
      (append ? OpenFlag.APPEND : 0);
    const file = new RemoteFile(pool, scheduler, path, options);
    if (options.spread) scheduler.review(access === 'write');
    file.lanesTried.add(lane);
    lane.openFiles++;
    try {
      file.handles.set(lane, await lane.client.open(path, flags, create ? { mode } : {}));
    } catch (error) {
      lane.openFiles--;
      throw error;
    }
    if (options.spread && access === 'read') file.asOpened = file.stat();
    file.asOpened?.catch(ignore);
    scheduler.files.add(file);
    file.lanesChanged();
    return file;
  }

  async read(offset: number, length: number): Promise<Buffer[]> {
    let end = length;
    const parts = await this.inParts(length, false, async (client, handle, at, size) => {
      const pieces = await client.read(handle, offset + at, size);
      if (totalLength(pieces) < size) end = Math.min(end, at + totalLength(pieces));
      return pieces;
    });
    if (parts.length === 1) return parts[0] as Buffer[];
    // A file that grows meanwhile can give data after a short part, which would leave a gap.
    return slicePieces(parts.flat(), 0, end);
  }

  async write(offset: number, pieces: readonly Buffer[]): Promise<void> {
    const length = totalLength(pieces);
    await this.inParts(length, true, (client, handle, at, size) =>
      client.write(handle, offset + at, size === length ? pieces : slicePieces(pieces, at, at + size)),
    );
  }

  stat(): Promise<Attributes> {
    return this.onAnyHandle((client, handle) => client.fstat(handle));
  }

  setAttributes(attributes: Attributes): Promise<void> {
    return this.onAnyHandle((client, handle) => client.fsetstat(handle, attributes));
  }

  /** fsync(2) covers the whole file, whichever descriptor wrote to it. */
  sync(): Promise<void> {
    return this.onAnyHandle((client, handle) => client.fsync(handle));
  }

  /**
   * Makes the last requests, which move `size` bytes, and closes without waiting for their answers: a server takes
   * a handle's requests in order (draft-02, 6.1). They must all be sent at once, as the handle may soon be another's.
   * If `signal` aborts while they wait for room, the file is only closed, with an InterruptedError.
   */
  closeAfter<T>(
    size: number,
    signal: AbortSignal | undefined,
    requests: (client: SftpClient, handle: Handle) => Promise<T>,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw this.refusal();
      const start = (lane: Lane, handle: Handle): void => {
        if (signal?.aborted) {
          this.close().catch(ignore);
          reject(new InterruptedError());
          return;
        }
        const send = (): Promise<[T, unknown]> => Promise.all([requests(lane.client, handle), this.close()]);
        this.scheduler.carry(lane, size, this.options.access !== 'read', send).then(([got]) => resolve(got), reject);
      };
      this.queue.push({ start, reject });
      this.scheduler.enqueue(this);
    });
  }

  async close(): Promise<void> {
    const { lost } = this;
    this.closed = true;
    this.end();
    await Promise.all([...this.earlyCloses, ...[...this.handles.keys()].map((lane) => this.release(lane))]);
    if (lost) throw lost;
  }

  send(): boolean {
    while (this.queue.length > 0) {
      let best: Lane | undefined;
      for (const lane of this.handles.keys()) {
        if (this.scheduler.hasRoom(lane) && (!best || load(lane) < load(best))) best = lane;
      }
      if (!best) return true;
      this.queue.shift()?.start(best, this.handles.get(best) as Handle);
    }
    return false;
  }

  lanesChanged(): void {
    for (const lane of this.handles.keys()) {
      if (!this.pool.carriers.has(lane.carrier)) {
        this.lost = new ConnectionLostError(`connection to ${quoted(this.pool.host.name)} lost`);
        this.end();
        return;
      }
      // The server takes a handle's requests in order (draft-02, 6.1), so this close follows those in flight.
      if (lane.carrier.retiring && this.handles.size > 1) {
        const closing = this.release(lane);
        closing.catch(ignore);
        this.earlyCloses.push(closing);
      }
    }
    if (!this.options.spread) return;
    for (const lane of this.pool.lanes()) if (!this.lanesTried.has(lane)) this.join(lane).catch(ignore);
  }

  /** Opens one more handle, which is used only if it leads to the same file. Without it, the rest carry on. */
  private async join(lane: Lane): Promise<void> {
    this.lanesTried.add(lane);
    lane.openFiles++;
    // A name that this handle has just created is nobody else's, and its size and time change with every write.
    const [opened, same] = await Promise.all([
      lane.client.open(this.path, ACCESS[this.options.access]).catch(ignore),
      this.options.create === 'new' || this.nameLeadsHere(lane.client).catch(ignore),
    ]);
    if (opened && same && !this.ended) {
      this.handles.set(lane, opened);
      this.lanesChanged();
      this.send();
    } else {
      lane.openFiles--;
      if (opened) await lane.client.close(opened);
    }
  }

  /** If the file is changing, what the name shows must lie between two looks at our own handle. */
  private async nameLeadsHere(client: SftpClient): Promise<boolean> {
    const [before, named] = await Promise.all([this.asOpened ?? this.stat(), client.stat(this.path)]);
    if (sameVersion(before, named)) return true;
    const again = await client.stat(this.path);
    const after = await this.stat();
    if (this.options.access === 'read') return sameVersion(again, after);
    const between = (key: 'size' | 'mtime'): boolean =>
      (before[key] ?? 0) <= (again[key] ?? 0) && (again[key] ?? 0) <= (after[key] ?? 0);
    return between('size') && between('mtime');
  }

  /** Cuts `length` bytes into requests that the server takes. Settles only when none of them is in flight. */
  private async inParts<T>(
    length: number,
    writing: boolean,
    call: (client: SftpClient, handle: Handle, at: number, size: number) => Promise<T>,
  ): Promise<T[]> {
    if (this.ended) throw this.refusal();
    const step = length <= this.scheduler.largestRequest ? length : this.scheduler.requestSize;
    const parts: Promise<T>[] = [];
    for (let at = 0; at < length; at += step) {
      const size = Math.min(step, length - at);
      parts.push(
        new Promise((resolve, reject) => {
          const start = (lane: Lane, handle: Handle): void => {
            this.scheduler.carry(lane, size, writing, () => call(lane.client, handle, at, size)).then(resolve, reject);
          };
          this.queue.push({ start, reject });
        }),
      );
    }
    this.scheduler.enqueue(this);
    if (parts.length > 1) await Promise.allSettled(parts);
    return Promise.all(parts);
  }

  private async onAnyHandle<T>(call: (client: SftpClient, handle: Handle) => Promise<T>): Promise<T> {
    const [first] = this.handles;
    if (this.ended || !first) throw this.refusal();
    return call(first[0].client, first[1]);
  }

  private release(lane: Lane): Promise<void> {
    const handle = this.handles.get(lane) as Handle;
    this.handles.delete(lane);
    lane.openFiles--;
    return lane.client.close(handle);
  }

  private get ended(): boolean {
    return this.closed || this.lost !== undefined;
  }

  /** Made only when needed: an Error costs more than the rest of a close. */
  private refusal(): Error {
    return this.lost ?? new Error(`${quoted(this.path)} is closed`);
  }

  private end(): void {
    this.scheduler.files.delete(this);
    while (this.queue.length > 0) this.queue.shift()?.reject(this.refusal());
  }
}

/** Connections share the work by their budgets, and a connection's lanes share its part evenly. */
function load({ carrier, bytesInFlight }: Lane): number {
  return (carrier.bytesInFlight + bytesInFlight) / carrier.tuner.budget;
}
