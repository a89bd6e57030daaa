import type { WriteStream } from 'node:tty';

const HIDE_CURSOR = '\x1b[?25l';
const SHOW_CURSOR = '\x1b[?25h';
// One update on terminals that know mode 2026, and no wrapping, in case the window has just shrunk.
const BEGIN_FRAME = '\x1b[?2026h\x1b[?7l';
const END_FRAME = '\x1b[?7h\x1b[?2026l';
const ERASE_LINE = '\x1b[2K';
// From the second column: tmux takes erasing from the top left corner for `clear`, and saves the screen as history.
export const ERASE_DOWN = `\r${ERASE_LINE}\x1b[C\x1b[J\r`;

/**
 * Keeps one frame on a terminal. Between frames the cursor rests on the frame's first line, so erasing needs no count
 * of lines, which would be wrong once a terminal had rewrapped them to a new width.
 */
export class Painter {
  private frame: string[] = [];
  private painted?: string;

  constructor(private readonly output: WriteStream) {}

  paint(frame = this.frame): void {
    this.frame = frame;
    const lines = fitHeight(frame, Math.max(1, (this.output.rows || 24) - 1));
    const shape = `${lines.length}x${this.output.columns}\n`;
    const text = lines.map((line) => ERASE_LINE + line).join('\r\n');
    // A terminal that has stopped reading gets no backlog of frames.
    if (shape + text === this.painted || this.output.writableNeedDrain) return;
    const start = this.painted?.startsWith(shape) ? '\r' : HIDE_CURSOR + ERASE_DOWN;
    const back = lines.length > 1 ? `\r\x1b[${lines.length - 1}A` : '\r';
    this.output.write(BEGIN_FRAME + start + text + back + END_FRAME);
    this.painted = shape + text;
  }

  erase(): void {
    if (this.painted !== undefined) this.output.write(ERASE_DOWN);
    this.painted = undefined;
  }

  showCursor(): void {
    this.output.write(SHOW_CURSOR);
  }
}

/** Keeps the last line, which holds the keys or the question. */
function fitHeight(lines: string[], rows: number): string[] {
  return lines.length > rows ? [...lines.slice(0, rows - 1), ...lines.slice(-1)] : lines;
}
