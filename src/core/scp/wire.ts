// The SCP protocol has no specification. It is rcp's, as OpenSSH's scp.c speaks it: control lines and file data,
// each answered by one byte (0 fine, 1 a warning, 2 fatal) and, unless that is 0, a line of text.
import type { Readable, Writable } from 'node:stream';
import { ByteQueue } from '../base/byte-queue.js';
import { fromBytes, KiB, toBytes } from '../base/bytes.js';
import { TshError } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';
import { connectionLost, LOGIN_SCRIPT_HINT } from '../ssh/failures.js';

const LONGEST_LINE = 8 * KiB;
const NEWLINE = 0x0a;
export const Answer = { OK: 0, WARNING: 1, FATAL: 2 } as const;

/** The exchange cannot go on. */
export class ScpError extends TshError {}

/** The other side turned down one entry. The exchange goes on. */
export class ScpWarning extends TshError {}

export class ScpWire {
  private readonly pieces: AsyncIterator<Buffer>;
  private readonly queue = new ByteQueue();

  constructor(
    input: Readable,
    private readonly output: Writable,
    /** Names the other side in errors. */
    readonly peer: string,
  ) {
    this.pieces = input.iterator({ destroyOnReturn: false });
  }

  /** Undefined at the end of the input. */
  async byte(): Promise<number | undefined> {
    return (await this.fill(1)) ? this.queue.take(1).readUInt8() : undefined;
  }

  async bytes(count: number): Promise<Buffer[]> {
    if (!(await this.fill(count))) throw this.ended();
    return this.queue.takePieces(count);
  }

  /** The rest of a line, without its end. */
  async line(): Promise<string> {
    const bytes: number[] = [];
    for (let byte = await this.byte(); byte !== NEWLINE; byte = await this.byte()) {
      if (byte === undefined) throw this.ended();
      if (bytes.push(byte) > LONGEST_LINE) throw this.broken('a line is longer than 8 KiB');
    }
    return fromBytes(Buffer.from(bytes));
  }

  /** Waits for the answer to what was last sent. */
  async answer(): Promise<void> {
    const code = await this.byte();
    if (code === undefined) throw this.ended();
    if (code !== Answer.OK) throw await this.complaint(code);
  }

  /** Reads the text that follows a byte other than 0. */
  async complaint(code: number): Promise<Error> {
    const text = code === NEWLINE ? '' : await this.line();
    const message = `copy with ${quoted(this.peer)}: ${printable(text.replace(/^scp: /, ''))}`;
    if (code === Answer.WARNING) return new ScpWarning(message);
    if (code === Answer.FATAL) return new ScpError(message);
    const error = this.broken(`it sent ${quoted((String.fromCharCode(code) + text).slice(0, 80))}`);
    error.hint = LOGIN_SCRIPT_HINT;
    return error;
  }

  send(data: string | Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      this.output.write(typeof data === 'string' ? toBytes(data) : data, (error) =>
        error ? reject(this.ended()) : resolve(),
      );
    });
  }

  /** Says that all is well or, with `problem`, why not. */
  reply(problem?: string, code: number = Answer.WARNING): Promise<void> {
    return this.send(problem === undefined ? '\0' : `${String.fromCharCode(code)}scp: ${printable(problem)}\n`);
  }

  broken(reason: string): ScpError {
    return new ScpError(`talk SCP with ${quoted(this.peer)}: ${reason}`);
  }

  ended(): Error {
    return connectionLost(this.peer, 'scp ended early');
  }

  private async fill(count: number): Promise<boolean> {
    while (this.queue.length < count) {
      const next = await this.pieces.next();
      if (next.done) return false;
      this.queue.push(next.value);
    }
    return true;
  }
}
