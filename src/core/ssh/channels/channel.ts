import { Duplex } from 'node:stream';
import { ignore } from '../../base/async.js';
import { copyToBlock } from '../../base/blocks.js';
import { GiB, KiB, MiB, totalLength } from '../../base/bytes.js';
import type { FieldReader } from '../../base/field-reader.js';
import type { Channel } from '../connection.js';
import { Message } from './messages.js';
import type { DataSource, Wire } from './wire.js';

export const INITIAL_WINDOW = 2 * MiB;
/** The most that OpenSSH takes, and that fits the 35,000-byte packets which ssh2 reads. */
export const PACKET_SIZE = 32 * KiB;
const SMALLEST_WINDOW = 2 * PACKET_SIZE;
const LARGEST_WINDOW = GiB;
/** Credit goes back in small steps: what is held back is missing from the link for a round trip. */
const CREDIT_STEP = 128 * KiB;

/** What the server tells of its end when a channel opens. */
export interface FarEnd {
  id: number;
  window: number;
  packetSize: number;
}

type Callback = (error?: Error | null) => void;

/** The buffers of one write, as they are cut into packets. */
class PendingWrite implements DataSource {
  left: number;
  private index = 0;
  private offset = 0;

  constructor(
    private readonly buffers: Buffer[],
    readonly done: Callback,
  ) {
    this.left = totalLength(buffers);
  }

  copyTo(packet: Buffer, at: number, count: number): void {
    this.left -= count;
    for (let copied = 0; copied < count; ) {
      const buffer = this.buffers[this.index] as Buffer;
      const end = Math.min(buffer.length, this.offset + count - copied);
      copied += buffer.copy(packet, at + copied, this.offset, end);
      this.offset = end === buffer.length ? 0 : end;
      if (end === buffer.length) this.index++;
    }
  }
}

/** An open channel with its flow control (RFC 4254, section 5). The multiplexer calls the `on` methods. */
export class MuxChannel extends Duplex implements Channel {
  readonly farId: number;
  protected endReceived = false;
  protected closeSent = false;
  private readonly packetSize: number;
  private sendCredit: number;
  private receiveWindow = INITIAL_WINDOW;
  private receiveCredit = INITIAL_WINDOW;
  private pending?: PendingWrite;
  private gathering = false;
  private borrower?: (bytes: Buffer) => void;

  constructor(
    protected readonly wire: Wire,
    farEnd: FarEnd,
    autoDestroy = true,
  ) {
    super({ autoDestroy, writableHighWaterMark: 256 * KiB });
    this.farId = farEnd.id;
    this.sendCredit = farEnd.window;
    this.packetSize = Math.max(1, Math.min(farEnd.packetSize, PACKET_SIZE));
    // A drop reaches every channel, also one whose owner has not yet been handed it.
    this.on('error', ignore);
  }

  setReceiveWindow(bytes: number): void {
    this.receiveWindow = Math.min(Math.max(Math.ceil(bytes), SMALLEST_WINDOW), LARGEST_WINDOW);
    this.giveCredit();
  }

  lendTo(borrower: (bytes: Buffer) => void): void {
    for (let waiting = this.read(); waiting !== null; waiting = this.read()) borrower(waiting as Buffer);
    this.borrower = borrower;
    this.resume();
  }

  /** The writes of one tick share packets. */
  override write(chunk: unknown, encoding?: BufferEncoding | Callback, callback?: Callback): boolean {
    if (!this.gathering) {
      this.gathering = true;
      this.cork();
      process.nextTick(this.release);
    }
    return super.write(chunk, encoding as BufferEncoding, callback);
  }

  /** _read() is called only when the buffer is nearly empty, which is too late to keep a long link full. */
  override read(size?: number): Buffer | string | null {
    const piece = super.read(size);
    this.giveCredit();
    return piece;
  }

  override _read(): void {}

  override _writev(chunks: { chunk: Buffer }[], done: Callback): void {
    this.pending = new PendingWrite(
      chunks.map(({ chunk }) => chunk),
      done,
    );
    this.pump();
  }

  override _final(done: Callback): void {
    if (!this.closeSent) this.wire.send(Message.eof, this.farId);
    done();
  }

  override _destroy(error: Error | null, done: Callback): void {
    this.sendClose();
    this.finishWrite(error ?? new Error('the channel was closed'));
    done(error);
  }

  /** Returns false if the server sent more than it may. One packet too many is forgiven, as by OpenSSH. */
  onData(data: Buffer, extendedType?: number): boolean {
    this.receiveCredit -= data.length;
    if (this.receiveCredit < -PACKET_SIZE) return false;
    if (this.endReceived || this.destroyed) return true;
    if (extendedType !== undefined) this.onExtendedData(data, extendedType);
    else if (this.borrower) this.borrower(data);
    else this.push(copyToBlock(data));
    this.giveCredit();
    return true;
  }

  onCredit(bytes: number): void {
    this.sendCredit += bytes;
    this.pump();
  }

  onEnd(): void {
    if (this.endReceived) return;
    this.endReceived = true;
    this.push(null);
  }

  onClose(): void {
    this.sendClose();
    this.onEnd();
    // An error here would throw away output that has not been read yet.
    this.finishWrite();
    if (this.readableEnded) this.destroy();
    else this.once('end', () => process.nextTick(() => this.destroy()));
  }

  onLost(error: Error): void {
    this.destroy(error);
  }

  onRequest(_type: string, wantReply: boolean, _fields: FieldReader): void {
    if (wantReply && !this.closeSent) this.wire.send(Message.channelFailure, this.farId);
  }

  onReply(_granted: boolean): void {}

  protected onExtendedData(_data: Buffer, _type: number): void {}

  protected get unread(): number {
    return this.readableLength;
  }

  protected giveCredit(): void {
    const due = this.receiveWindow - this.receiveCredit - this.unread;
    const step = Math.max(Math.min(CREDIT_STEP, this.receiveWindow / 8), this.receiveWindow / 32);
    if (due < step || this.endReceived || this.closeSent) return;
    this.receiveCredit += due;
    this.wire.send(Message.windowAdjust, this.farId, due);
  }

  private readonly release = (): void => {
    this.gathering = false;
    this.uncork();
  };

  private readonly pump = (): void => {
    const { pending, wire } = this;
    if (!pending) return;
    while (pending.left > 0 && !this.closeSent) {
      if (this.sendCredit === 0) return;
      if (wire.blocked) {
        wire.wait(this.pump);
        return;
      }
      const count = Math.min(pending.left, this.sendCredit, this.packetSize);
      this.sendCredit -= count;
      wire.sendData(this.farId, pending, count);
    }
    this.finishWrite();
  };

  private finishWrite(error?: Error): void {
    const { pending } = this;
    this.pending = undefined;
    pending?.done(error);
  }

  private sendClose(): void {
    if (!this.closeSent) this.wire.send(Message.close, this.farId);
    this.closeSent = true;
  }
}
