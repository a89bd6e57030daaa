import type { Readable } from 'node:stream';
import { KiB } from './bytes.js';
import { printable } from './text.js';

/** Reads a stream, such as a program's stderr, and keeps only its end, with which to explain a failure. */
export class Tail {
  private kept = Buffer.alloc(0);

  constructor(stream: Readable, mostBytes = KiB) {
    stream.on('data', (piece: Buffer) => {
      this.kept = Buffer.concat([this.kept, piece.subarray(-mostBytes)]).subarray(-mostBytes);
    });
  }

  /** As it was written, so not yet safe on a terminal. */
  get text(): string {
    return this.kept.toString();
  }

  /** Trimmed and printable, without the empty ones. */
  get lines(): string[] {
    return this.text.split('\n').flatMap((line) => printable(line.trim()) || []);
  }

  /** All of it as one printable line. */
  get summary(): string {
    return this.lines.join('; ');
  }
}
