const CR = 0x0d;
const LF = 0x0a;

/** What is typed, parted into bytes for the server and the keys that followed an escape character. */
export type Typed = Buffer | string;

/** Finds ssh's escapes: the escape character at the start of a line, and then one of `keys`. */
export class EscapeReader {
  private atLineStart = true;
  private escaped = false;

  constructor(
    private readonly escapeByte: number,
    private readonly keys: string,
  ) {}

  read(input: Buffer): Typed[] {
    const parts: Typed[] = [];
    let plain: number[] = [];
    const endPart = (): void => {
      if (plain.length > 0) parts.push(Buffer.from(plain));
      plain = [];
    };
    for (const byte of input) {
      const { escaped } = this;
      this.escaped = !escaped && this.atLineStart && byte === this.escapeByte;
      if (this.escaped) continue;
      if (escaped && byte !== this.escapeByte) {
        const key = String.fromCharCode(byte);
        if (this.keys.includes(key)) {
          endPart();
          parts.push(key);
          continue;
        }
        plain.push(this.escapeByte);
      }
      plain.push(byte);
      this.atLineStart = byte === CR || byte === LF;
    }
    endPart();
    return parts;
  }
}
