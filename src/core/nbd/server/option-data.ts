import { fromBytes, toBytes } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { field, MAX_STRING, Magic, OptionReply } from '../protocol.js';

/** An option that gets an error reply, after which the handshake goes on. The message is sent to the client. */
export class OptionError extends TshError {
  constructor(
    readonly reply: number,
    message: string,
  ) {
    super(message);
  }
}

/** Reads the fields of an option's data in turn. */
export class OptionData {
  private at = 0;

  constructor(private readonly bytes: Buffer) {}

  uint16(): number {
    return this.take(2).readUInt16BE();
  }

  uint32(): number {
    return this.take(4).readUInt32BE();
  }

  /** Its length comes first, unless that is given. */
  string(length = this.uint32()): string {
    const bytes = this.take(length);
    if (length > MAX_STRING) throw new OptionError(OptionReply.ERR_TOO_BIG, 'a string is longer than 4096 bytes');
    if (bytes.includes(0)) throw new OptionError(OptionReply.ERR_INVALID, 'a string holds a NUL');
    return fromBytes(bytes);
  }

  list<T>(count: number, item: () => T): T[] {
    const items: T[] = [];
    while (items.length < count) items.push(item());
    return items;
  }

  end(): void {
    if (this.at < this.bytes.length) throw new OptionError(OptionReply.ERR_INVALID, 'the option has too much data');
  }

  private take(length: number): Buffer {
    this.at += length;
    if (this.at > this.bytes.length) throw new OptionError(OptionReply.ERR_INVALID, 'the option is cut short');
    return this.bytes.subarray(this.at - length, this.at);
  }
}

/** Text cut, between characters, to the protocol's limit. */
export function boundedText(text: string): Buffer {
  const bytes = toBytes(text.replaceAll('\0', ''));
  let end = MAX_STRING;
  while (end > 0 && ((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
  return bytes.subarray(0, end);
}

export function optionReply(option: number, type: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  return Buffer.concat([field(8, Magic.OPTION_REPLY), field(4, option), field(4, type), field(4, data.length), data]);
}
