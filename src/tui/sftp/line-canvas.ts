import type { WriteStream } from 'node:tty';
import { stripVTControlCharacters } from 'node:util';
import { ERASE_DOWN } from '../painter.js';
import { widthOf } from '../parts/width.js';

/** Keeps one line, which may wrap, on the terminal, with the terminal's own cursor in it. */
export class LineCanvas {
  /** What is on the screen before the cursor. */
  private lead?: string;

  constructor(private readonly output: WriteStream) {}

  /** Goes to a new line only if the cursor is not at the start of one, so that output with no last newline stays. */
  freshLine(): void {
    this.output.write(`${' '.repeat(this.columns)}\r\x1b[K`);
  }

  draw(before: string, after: string): void {
    const [cursor, end] = [this.placeAfter(before), this.placeAfter(before + after)];
    // At the right margin a terminal wraps only when the next character comes.
    const wrap = end.row > 0 && end.column === 0 ? ' ' : '';
    const back = after ? `\r${move(end.row - cursor.row, 'A')}${move(cursor.column, 'C')}` : wrap && '\r';
    this.output.write(this.erasure() + before + after + wrap + back);
    this.lead = before;
  }

  erase(): void {
    this.output.write(this.erasure());
    this.lead = undefined;
  }

  /** Counts the rows anew, since a terminal that was resized has rewrapped them. */
  private erasure(): string {
    return this.lead === undefined ? '' : move(this.placeAfter(this.lead).row, 'A') + ERASE_DOWN;
  }

  private get columns(): number {
    return this.output.columns || 80;
  }

  private placeAfter(text: string): { row: number; column: number } {
    let [row, column] = [0, 0];
    for (const character of stripVTControlCharacters(text)) {
      const width = widthOf(character);
      if (column + width > this.columns) [row, column] = [row + 1, 0];
      column += width;
    }
    return column === this.columns ? { row: row + 1, column: 0 } : { row, column };
  }
}

function move(count: number, direction: 'A' | 'C'): string {
  return count > 0 ? `\x1b[${count}${direction}` : '';
}
