import type { FileProgress } from './transfer.js';

const MOST_SHOWN = 32;

/** A copy's counters. */
export class Progress {
  bytesTotal = 0;
  bytesDone = 0;
  bytesSent = 0;
  filesTotal = 0;
  filesCopied = 0;
  filesSkipped = 0;
  /** Walks and streams that may still add to the totals. */
  counting = 0;
  verifying = 0;
  private readonly files = new Set<FileProgress>();

  get filesActive(): number {
    return this.files.size;
  }

  found(size = 0): void {
    this.filesTotal++;
    this.bytesTotal += size;
  }

  skipped(size = 0): void {
    this.filesSkipped++;
    this.bytesDone += size;
  }

  begin(name: string, size: number | undefined): FileProgress {
    const file = { name, size, done: 0 };
    this.files.add(file);
    return file;
  }

  /** `sent` of the `length` bytes had to travel. */
  advance(file: FileProgress, length: number, sent: number): void {
    this.bytesSent += sent;
    this.setDone(file, file.done + length);
  }

  /** A file that passes its expected size takes the total with it. */
  setDone(file: FileProgress, done: number): void {
    const size = file.size ?? 0;
    this.bytesTotal += Math.max(size, done) - Math.max(size, file.done);
    this.bytesDone += done - file.done;
    file.done = done;
  }

  resize(file: FileProgress, size: number): void {
    this.setDone(file, 0);
    this.bytesTotal += size - (file.size ?? 0);
    file.size = size;
  }

  /** What the file did not reach leaves the total. */
  end(file: FileProgress): void {
    if (this.files.delete(file)) this.bytesTotal -= Math.max(0, (file.size ?? 0) - file.done);
  }

  active(): FileProgress[] {
    const shown: FileProgress[] = [];
    for (const file of this.files)
      if (shown.push({ ...file, size: file.size && Math.max(file.size, file.done) }) === MOST_SHOWN) break;
    return shown;
  }
}
