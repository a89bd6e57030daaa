import { KiB } from '../base/bytes.js';
import { quoted } from '../base/text.js';
import { parseEntry, parseTimes, type ScpEntry } from './entry.js';
import { Answer, ScpWarning, type ScpWire } from './wire.js';

const DEEPEST = 256;

export type ScpStep = ScpEntry | { kind: 'leave' } | { kind: 'warning'; error: ScpWarning };

/**
 * The side that takes the files. Each entry from next() is accepted or denied. An accepted file is then read and
 * ended, and an accepted folder's entries follow until a `leave`.
 */
export class ScpReceiver {
  private depth = 0;
  private owed = 0;
  private verdict?: Promise<void>;

  private constructor(private readonly wire: ScpWire) {}

  static async start(wire: ScpWire): Promise<ScpReceiver> {
    await wire.reply();
    return new ScpReceiver(wire);
  }

  /** Undefined when the other side has sent everything. */
  async next(): Promise<ScpStep | undefined> {
    let times: ScpEntry['times'];
    for (;;) {
      const first = await this.wire.byte();
      if (first === undefined && (this.depth > 0 || times)) throw this.wire.ended();
      if (first === undefined) return undefined;
      const letter = String.fromCharCode(first);
      if (!'CDET'.includes(letter)) {
        const error = await this.wire.complaint(first);
        if (error instanceof ScpWarning) return { kind: 'warning', error };
        throw error;
      }
      const line = letter + (await this.wire.line());
      if (line === 'E' && this.depth > 0) {
        this.depth--;
        await this.wire.reply();
        return { kind: 'leave' };
      }
      const entry = parseEntry(line);
      if (entry && this.depth >= DEEPEST) return this.abort(`folders are nested more than ${DEEPEST} deep`);
      if (entry) return { ...entry, times };
      times = times ? undefined : parseTimes(line);
      if (!times) return this.abort(`it sent the bad line ${quoted(line.slice(0, 200))}`);
      await this.wire.reply();
    }
  }

  accept(entry: ScpEntry): Promise<void> {
    if (entry.kind === 'folder') this.depth++;
    this.owed = entry.kind === 'file' ? entry.size : 0;
    this.verdict = undefined;
    return this.wire.reply();
  }

  deny(problem: string): Promise<void> {
    return this.wire.reply(problem);
  }

  /** Fewer bytes than asked for means the end of the file. */
  read(length: number): Promise<Buffer[]> {
    const count = Math.min(length, this.owed);
    this.owed -= count;
    return this.wire.bytes(count);
  }

  /** Skips what is left of the file. Rejects if the sender disowns it. */
  confirm(): Promise<void> {
    this.verdict ??= (async () => {
      while (this.owed > 0) await this.read(256 * KiB);
      await this.wire.answer();
    })();
    return this.verdict;
  }

  /** Says whether the file was stored. */
  async endFile(problem?: string): Promise<void> {
    await this.confirm().catch((error: unknown) => {
      if (!(error instanceof ScpWarning)) throw error;
    });
    await this.wire.reply(problem);
  }

  /** Ends the exchange, and tells the other side why. */
  async abort(reason: string): Promise<never> {
    await this.wire.reply(reason, Answer.FATAL).catch(() => {});
    throw this.wire.broken(reason);
  }
}
