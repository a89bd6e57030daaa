import { abortable } from '../../core/base/async.js';
import { scriptLines } from '../../core/shell/script.js';
import type { LineSource, Question } from './prompt.js';

/** For a terminal that cannot move its cursor, such as an editor's shell window. The terminal itself edits the line. */
export class PlainPrompt implements LineSource {
  readonly hasBacklog = false;
  private readonly lines: AsyncIterator<string>;
  /** A line that was asked for, and not taken because of an interrupt. */
  private awaited?: Promise<IteratorResult<string>>;

  constructor(
    private readonly stdin: NodeJS.ReadStream,
    private readonly stderr: NodeJS.WriteStream,
  ) {
    this.lines = scriptLines(this.pieces());
  }

  async read({ prompt, signal }: Question): Promise<string | undefined> {
    this.stderr.write(prompt());
    this.awaited ??= this.lines.next();
    let line: string | undefined;
    try {
      line = (await abortable(this.awaited, signal)).value;
      this.awaited = undefined;
      return line;
    } finally {
      if (line === undefined) this.stderr.write('\n');
    }
  }

  /** The terminal has dropped it already. */
  dropBacklog(): void {}

  /** Reads only while a line is wanted: in between, the input belongs to the commands that the shell runs. */
  private async *pieces(): AsyncGenerator<Buffer> {
    const { stdin } = this;
    for (;;) {
      const piece = await new Promise<Buffer | undefined>((resolve) => {
        const take = (data?: Buffer): void => {
          stdin.pause().off('data', take).off('end', take);
          resolve(data);
        };
        stdin.on('data', take).on('end', take).resume();
      });
      if (!piece) return;
      yield piece;
    }
  }
}
