import type { Readable } from 'node:stream';

/** The start of a stream that may be endless. */
export async function readAtMost(stream: Readable, most: number): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let length = 0;
  for await (const piece of stream as AsyncIterable<Buffer>) {
    pieces.push(piece);
    length += piece.length;
    if (length >= most) break;
  }
  return Buffer.concat(pieces, Math.min(length, most));
}
