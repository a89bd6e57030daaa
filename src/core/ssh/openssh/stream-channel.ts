import { Duplex, type Readable, type Writable } from 'node:stream';
import { ignore } from '../../base/async.js';
import type { Channel } from '../connection.js';

type Callback = (error?: Error | null) => void;

/**
 * A channel over streams that an ssh holds the other end of. There a lost connection looks like an end of file, so
 * the end is passed on only after `verdict` has found no error.
 */
export class StreamChannel extends Duplex implements Channel {
  private pendingWrite?: Callback;

  constructor(
    private readonly source: Readable,
    private readonly sink: Writable,
    private readonly verdict: () => Promise<Error | undefined>,
    autoDestroy = true,
  ) {
    super({ autoDestroy });
    this.on('error', ignore);
    source.on('error', ignore).on('data', (piece: Buffer) => this.push(piece) || source.pause());
    let judged = false;
    const judge = async (): Promise<void> => {
      if (judged) return;
      judged = true;
      const error = await verdict();
      if (error) this.destroy(error);
      else this.push(null);
    };
    source.on('end', judge).on('close', judge);
    sink.on('error', ignore).on('close', () => sink.writableFinished || this.closeOnceRead());
  }

  override _read(): void {
    this.source.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Callback): void {
    this.pendingWrite = done;
    const written = (error?: Error | null): void => {
      if (error) void this.verdict().then((failure) => this.finishWrite(failure));
      else this.finishWrite();
    };
    this.sink.cork();
    for (const [i, { chunk }] of chunks.entries())
      this.sink.write(chunk, i === chunks.length - 1 ? written : undefined);
    this.sink.uncork();
  }

  override _final(done: Callback): void {
    this.sink.end(() => done());
  }

  override _destroy(error: Error | null, done: Callback): void {
    this.source.destroy();
    this.sink.destroy();
    this.finishWrite(error ?? new Error('the channel was closed'));
    done(error);
  }

  /** Nothing more can be sent, and only what is left to read remains. */
  protected closeOnceRead(): void {
    if (this.readableEnded) this.destroy();
    else this.once('end', () => process.nextTick(() => this.destroy()));
  }

  private finishWrite(error?: Error): void {
    const done = this.pendingWrite;
    this.pendingWrite = undefined;
    if (error) this.destroy(error);
    done?.(error);
  }
}
