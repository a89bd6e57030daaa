import { allEnded } from '../../../base/async.js';
import { KiB, MiB } from '../../../base/bytes.js';
import type { Layer } from '../../device.js';
import { readRange } from './requests.js';

interface Chunk {
  start: number;
  end: number;
  /** Bytes that no read has taken yet. */
  unread: number;
  /** Undefined if it could not be read. The client then gets the error, if any, of its own request. */
  data: Promise<Buffer | undefined>;
}

/** A run of reads that follow one another. */
interface Stream {
  /** Where the furthest read ended. */
  position: number;
  /** How far ahead of that to be. */
  window: number;
  fetchedTo: number;
  /** In the order of the disk. */
  chunks: Chunk[];
  lastRead: number;
}

/** What all clients of a server share. */
export interface Prefetchers {
  all: Set<Prefetcher>;
  /** Bytes that are held or on their way. */
  held: number;
}

// A window covers 1 Gbit/s at 250 ms.
const LARGEST_WINDOW = 32 * MiB;
const MOST_HELD = 64 * MiB;
const SMALLEST_CHUNK = 64 * KiB;
const LARGEST_CHUNK = MiB;
const MOST_STREAMS = 8;
const READS_UNTIL_ABANDONED = 64;
const IDLE_MS = 10_000;

/** Reads ahead of one client. A window grows with what was read in sequence, so random reads fetch nothing. */
export class Prefetcher {
  /** The most recently used first. */
  private streams: Stream[] = [];
  private reads = 0;
  private readonly fetching = new Set<Promise<unknown>>();
  private readonly idle = setTimeout(() => this.keepStreams([]), IDLE_MS).unref();

  constructor(
    private readonly next: Layer,
    private readonly shared: Prefetchers,
  ) {
    shared.all.add(this);
  }

  read(buffer: Buffer, offset: number): Promise<void> {
    const end = offset + buffer.length;
    const stream = this.streamFor(offset, end);
    const part = (from: number, to: number): Buffer => buffer.subarray(from - offset, to - offset);
    const parts: Promise<unknown>[] = [];
    let at = offset;
    for (const chunk of stream.chunks) {
      const from = Math.max(at, chunk.start);
      const to = Math.min(end, chunk.end);
      if (from >= to) continue;
      if (at < from) parts.push(this.next.read(part(at, from), at));
      const target = part(from, to);
      parts.push(
        chunk.data.then<unknown>((data) => data?.copy(target, 0, from - chunk.start) ?? this.next.read(target, from)),
      );
      chunk.unread -= to - from;
      at = to;
    }
    if (at < end) parts.push(this.next.read(part(at, end), at));
    this.dropChunks(stream, (chunk) => chunk.unread <= 0 || chunk.end < stream.position - stream.window);
    this.fetchAhead(stream);
    return allEnded(parts);
  }

  /** Drops what is held of a range that has changed. */
  forget(offset: number, length: number): void {
    for (const stream of this.streams)
      this.dropChunks(stream, ({ start, end }) => start < offset + length && offset < end);
  }

  async close(): Promise<void> {
    clearTimeout(this.idle);
    this.keepStreams([]);
    this.shared.all.delete(this);
    await Promise.all(this.fetching);
  }

  private streamFor(offset: number, end: number): Stream {
    // Requests that were sent together may come a little out of order, and a copy steps over small holes.
    const slack = 4 * (end - offset);
    const known = this.streams.find(
      ({ position, window }) => end > position - window - slack && offset <= position + window + slack,
    );
    const stream = known ?? { position: end, window: 0, fetchedTo: end, chunks: [], lastRead: 0 };
    if (end > stream.position) stream.window = Math.min(LARGEST_WINDOW, stream.window + 2 * (end - offset));
    stream.position = Math.max(stream.position, end);
    stream.lastRead = ++this.reads;
    this.idle.refresh();
    const others = this.streams.filter(
      (other) => other !== stream && other.lastRead > this.reads - READS_UNTIL_ABANDONED,
    );
    this.keepStreams([stream, ...others].slice(0, MOST_STREAMS));
    return stream;
  }

  private fetchAhead(stream: Stream): void {
    const { next, shared } = this;
    const window = Math.min(stream.window, MOST_HELD / shared.all.size);
    const size = Math.min(LARGEST_CHUNK, Math.ceil(window / 4 / SMALLEST_CHUNK) * SMALLEST_CHUNK);
    stream.fetchedTo = Math.max(stream.fetchedTo, stream.position);
    while (stream.fetchedTo < Math.min(next.size, stream.position + window) && shared.held + size <= MOST_HELD) {
      const start = stream.fetchedTo;
      const end = Math.min(next.size, start + size);
      const data = readRange(next, start, end - start).catch(() => undefined);
      this.fetching.add(data);
      data.then(() => this.fetching.delete(data));
      stream.chunks.push({ start, end, unread: end - start, data });
      stream.fetchedTo = end;
      shared.held += end - start;
    }
  }

  private keepStreams(kept: Stream[]): void {
    for (const stream of this.streams) if (!kept.includes(stream)) this.dropChunks(stream, () => true);
    this.streams = kept;
  }

  private dropChunks(stream: Stream, unwanted: (chunk: Chunk) => boolean): void {
    stream.chunks = stream.chunks.filter((chunk) => {
      if (!unwanted(chunk)) return true;
      const length = chunk.end - chunk.start;
      chunk.data.then(() => {
        this.shared.held -= length;
      });
      return false;
    });
  }
}
