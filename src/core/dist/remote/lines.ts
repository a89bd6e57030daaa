import type { Readable } from 'node:stream';

export type OnLines = typeof onLines;

/** Calls `take` with the whole lines of each piece of a text stream. A line of over `longest` characters is broken. */
export function onLines(stream: Readable, take: (lines: string[]) => void, longest = Infinity): void {
  let partial = '';
  stream.setEncoding('utf8');
  stream.on('data', (piece: string) => {
    const lines = piece.split('\n');
    lines[0] = partial + lines[0];
    partial = (lines[lines.length - 1] as string).length > longest ? '' : (lines.pop() as string);
    if (lines.length > 0) take(lines);
  });
  // Only text that is being passed on may end without a line break. Elsewhere that is half a message.
  if (longest < Infinity) stream.on('end', () => partial && take([partial]));
}
