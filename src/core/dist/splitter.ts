const NOTHING: Buffer = Buffer.alloc(0);

/** `whole` is false for the leading parts of a record that passed the limit; its last part comes with true. */
export type RecordHandler = (record: Buffer, whole: boolean) => void;

/** Cuts a stream of bytes into the records that a terminator ends, holding little more than `limit` bytes. */
export class Splitter {
  private pieces: Buffer[] = [];
  private held = 0;
  /** The last few bytes, which may be the start of a terminator. */
  private tail = NOTHING;
  private readonly terminator: Buffer;

  constructor(
    terminator: string,
    private readonly limit: number,
    private readonly take: RecordHandler,
  ) {
    this.terminator = Buffer.from(terminator);
  }

  push(piece: Buffer): void {
    const { terminator } = this;
    const bytes = this.tail.length > 0 ? Buffer.concat([this.tail, piece]) : piece;
    const sought = terminator.length === 1 ? terminator.readUInt8(0) : terminator;
    let start = 0;
    for (let end = bytes.indexOf(sought); end >= 0; end = bytes.indexOf(sought, start)) {
      this.take(this.joined(bytes.subarray(start, end)), true);
      start = end + terminator.length;
    }
    const settled = Math.max(start, bytes.length - terminator.length + 1);
    this.tail = bytes.subarray(settled);
    if (settled === start) return;
    this.pieces.push(bytes.subarray(start, settled));
    this.held += settled - start;
    if (this.held > this.limit) this.take(this.joined(NOTHING), false);
  }

  /** Passes on a last record that has no terminator. */
  end(): void {
    const rest = this.joined(this.tail);
    this.tail = NOTHING;
    if (rest.length > 0) this.take(rest, true);
  }

  private joined(last: Buffer): Buffer {
    if (this.held === 0) return last;
    this.held = 0;
    return Buffer.concat([...this.pieces.splice(0), last]);
  }
}
