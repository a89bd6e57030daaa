import { totalLength } from '../base/bytes.js';
import { quoted } from '../base/text.js';
import { formatEntry, formatTimes, type ScpEntry } from './entry.js';
import { ScpWarning, type ScpWire } from './wire.js';

const PADDING = Buffer.alloc(64 * 1024);

/** The side that has the files. A method rejects with an ScpWarning when the other side turns one entry down. */
export class ScpSender {
  private owed = 0;

  private constructor(private readonly wire: ScpWire) {}

  static async start(wire: ScpWire): Promise<ScpSender> {
    await wire.answer();
    return new ScpSender(wire);
  }

  /** A file is then written and ended; a folder is filled and left. */
  async announce(entry: ScpEntry): Promise<void> {
    if (entry.name.includes('\n'))
      throw new ScpWarning(`copy ${quoted(entry.name)}: the SCP protocol cannot carry a line break in a name`);
    for (const line of [entry.times && formatTimes(entry.times), formatEntry(entry)]) {
      if (!line) continue;
      await this.wire.send(line);
      await this.wire.answer();
    }
    this.owed = entry.kind === 'file' ? entry.size : 0;
  }

  write(pieces: readonly Buffer[]): Promise<void> {
    this.owed -= totalLength(pieces);
    return this.wire.send(Buffer.concat(pieces));
  }

  /** The size has been promised, so a file that fell short is filled with zeros and disowned. */
  async endFile(problem?: string): Promise<void> {
    const verdict = problem ?? (this.owed > 0 ? 'the file is shorter than was announced' : undefined);
    while (this.owed > 0) await this.write([PADDING.subarray(0, this.owed)]);
    await this.wire.reply(verdict);
    await this.wire.answer();
  }

  async leaveFolder(): Promise<void> {
    await this.wire.send('E\n');
    await this.wire.answer();
  }

  /** Tells of an entry that could not be sent. It gets no answer. */
  warn(problem: string): Promise<void> {
    return this.wire.reply(problem);
  }
}
