import { fromBytes } from './bytes.js';
import { TshError } from './errors.js';

export class MalformedMessageError extends TshError {}

/** Reads the fields of RFC 4251, section 5, in turn and without copying. No length is believed beyond the end. */
export class FieldReader {
  constructor(
    private readonly message: Buffer,
    private at = 0,
  ) {}

  get remaining(): number {
    return this.message.length - this.at;
  }

  boolean(): boolean {
    return this.message[this.advance(1)] !== 0;
  }

  uint32(): number {
    return this.message.readUInt32BE(this.advance(4));
  }

  /** Exact up to 8 PiB. */
  uint64(): number {
    return this.uint32() * 2 ** 32 + this.uint32();
  }

  bytes(): Buffer {
    const start = this.advance(this.uint32());
    return this.message.subarray(start, this.at);
  }

  string(): string {
    return fromBytes(this.bytes());
  }

  rest(): Buffer {
    return this.message.subarray(this.at);
  }

  protected tooShort(): Error {
    return new MalformedMessageError('a message ends too soon');
  }

  private advance(count: number): number {
    if (count > this.remaining) throw this.tooShort();
    this.at += count;
    return this.at - count;
  }
}
