// The language of nbdkit-data-plugin(1), "DATA FORMAT".
import { toBytes } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import {
  type Content,
  group,
  literal,
  MAX_DATA_DEPTH,
  MAX_DATA_STEPS,
  type Part,
  repeat,
  slice,
} from './data-content.js';
import { roundUp } from './source.js';

/** What the language can draw on. With `most`, reading stops there; the source may be endless. */
export interface DataSources {
  variable(name: string): string | undefined;
  file(path: string, most?: number): Promise<Buffer>;
  command(script: string, most?: number): Promise<Buffer>;
}

type Names = Map<string, Content>;

const NUMBER = '0[xX][0-9a-fA-F]+|0[0-7]*|[1-9]\\d*';
const token = (pattern: string): RegExp => new RegExp(pattern.replaceAll('N', `(${NUMBER})`), 'y');
const BLANK = /\s+|#.*/y;
const BYTE = token('N');
const WORD = token('(le|be)(16|32|64):N');
const MOVE = token('@([-+^]?)N');
const REPEAT = token('\\*\\s*N');
const SLICE = token('\\[\\s*N?\\s*:\\s*N?\\s*\\]');
const ESCAPES: Record<string, number> = { a: 7, b: 8, t: 9, n: 10, v: 11, f: 12, r: 13 };

export function parseData(text: string, sources: DataSources): Promise<Content> {
  return new Parser(text, sources, { steps: 0 }).sequence(new Map(), 0, false);
}

function integer(written: string): bigint {
  return BigInt(/^0\d/.test(written) ? `0o${written}` : written);
}

class Parser {
  private at = 0;

  constructor(
    private readonly text: string,
    private readonly sources: DataSources,
    private readonly work: { steps: number },
  ) {}

  /** Fields up to the end of the text or of the group, with offsets and names of their own. */
  async sequence(outer: Names, depth: number, inGroup: boolean): Promise<Content> {
    if (depth > MAX_DATA_DEPTH) throw this.wrong(`groups and variables nest more than ${MAX_DATA_DEPTH} deep`);
    const names = new Map(outer);
    const parts: Part[] = [];
    let offset = 0;
    let length = 0;
    while (!this.atEnd(inGroup)) {
      this.work.steps += 1 + names.size / 16;
      if (this.work.steps > MAX_DATA_STEPS) throw this.wrong(`there are more than ${MAX_DATA_STEPS} fields`);
      const move = this.take(MOVE);
      if (move) offset = this.moved(offset, move[1], Number(integer(move[2] as string)));
      else {
        const content = this.withOperators(await this.operand(names, depth));
        const name = this.take(/->\s*\\([\w-]+)/y)?.[1];
        if (name !== undefined) names.set(name, content);
        else {
          parts.push({ at: offset, content });
          offset += content.length;
        }
      }
      length = Math.max(length, offset);
    }
    return group(parts, length);
  }

  private atEnd(inGroup: boolean): boolean {
    if (this.take(/$/y)) {
      if (inGroup) throw this.wrong('a "(" is not closed');
      return true;
    }
    return inGroup && this.take(/\)/y) !== null;
  }

  private moved(offset: number, how: string | undefined, amount: number): number {
    if (how === '+') return offset + amount;
    if (how === '-') {
      if (amount > offset) throw this.wrong(`@-${amount} goes back past the start`);
      return offset - amount;
    }
    if (how !== '^') return amount;
    if (2 ** Math.round(Math.log2(amount)) !== amount || amount === 0)
      throw this.wrong(`@^${amount} is not a power of 2`);
    return roundUp(offset, amount);
  }

  private async operand(names: Names, depth: number): Promise<Content> {
    if (this.take(/\(/y)) return this.sequence(names, depth + 1, true);
    if (this.take(/<\(/y)) {
      const script = this.untilClosed();
      return this.input((most) => this.sources.command(script, most));
    }
    const path = this.take(/<([^\s*[)]+)/y)?.[1];
    if (path !== undefined) return this.input((most) => this.sources.file(path, most));
    const name = this.take(/\\([\w-]+)/y)?.[1];
    if (name !== undefined) {
      const named = names.get(name);
      if (!named) throw this.wrong(`\\${name} is not defined`);
      return named;
    }
    const variable = this.take(/\$(\w+)/y)?.[1];
    if (variable === undefined) return literal(this.bytes());
    const value = this.sources.variable(variable);
    if (value === undefined) throw this.wrong(`$${variable} is neither a parameter nor in the environment`);
    return new Parser(value, this.sources, this.work).sequence(names, depth + 1, false);
  }

  private bytes(): Buffer {
    if (this.take(/"/y)) return this.string();
    const [, order, bits = '8', number = this.take(BYTE)?.[1]] = this.take(WORD) ?? [];
    if (number === undefined) throw this.wrong(`${quoted(this.text.slice(this.at, this.at + 12))} is not understood`);
    if (integer(number) >> BigInt(bits)) throw this.wrong(`${number} does not fit in ${bits} bits`);
    const bytes = Buffer.from(
      integer(number)
        .toString(16)
        .padStart(Number(bits) / 4, '0'),
      'hex',
    );
    return order === 'le' ? bytes.reverse() : bytes;
  }

  private string(): Buffer {
    const pieces: Buffer[] = [];
    while (!this.match(/"/y)) {
      const [, plain, hex, octal, letter] =
        this.match(/([^"\\]+)|\\x([0-9a-fA-F]{2})|\\([0-3]?[0-7]{1,2})|\\([^xuU])/y) ?? [];
      if (hex) pieces.push(Buffer.from(hex, 'hex'));
      else if (octal) pieces.push(Buffer.of(Number.parseInt(octal, 8)));
      else if (letter) pieces.push(letter in ESCAPES ? Buffer.of(ESCAPES[letter] as number) : toBytes(letter));
      else if (plain) pieces.push(toBytes(plain));
      else if (this.at + 1 >= this.text.length) throw this.wrong('a string is not closed');
      else throw this.wrong('\\x takes two hexadecimal digits, and \\u is not known');
    }
    return Buffer.concat(pieces);
  }

  private untilClosed(): string {
    const start = this.at;
    for (let open = 1; open > 0; ) {
      const bracket = this.match(/[^()]*([()])/y)?.[1];
      if (!bracket) throw this.wrong('a "<(" is not closed');
      open += bracket === '(' ? 1 : -1;
    }
    return this.text.slice(start, this.at - 1);
  }

  /** A slice right after a file or a script says how much to read, and takes what there is. */
  private async input(read: (most?: number) => Promise<Buffer>): Promise<Content> {
    const [from, to] = this.bounds() ?? [0];
    if (to !== undefined && from > to) throw this.wrong(`the slice [${from}:${to}] ends before it starts`);
    return literal((await read(to)).subarray(from));
  }

  private withOperators(operand: Content): Content {
    for (let content = operand; ; ) {
      const times = this.take(REPEAT)?.[1];
      if (times !== undefined) {
        content = repeat(content, Number(integer(times)));
        continue;
      }
      const [from, to = content.length] = this.bounds() ?? [];
      if (from === undefined) return content;
      if (from > to || to > content.length)
        throw this.wrong(`the slice [${from}:${to}] is not within ${content.length} bytes`);
      content = slice(content, from, to);
    }
  }

  private bounds(): [from: number, to?: number] | undefined {
    const found = this.take(SLICE);
    return found ? [Number(integer(found[1] ?? '0')), found[2] ? Number(integer(found[2])) : undefined] : undefined;
  }

  /** Skips blanks and comments, then takes `pattern` if it comes next. */
  private take(pattern: RegExp): RegExpExecArray | null {
    while (this.match(BLANK));
    return this.match(pattern);
  }

  private match(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.at;
    const found = pattern.exec(this.text);
    if (found) this.at = pattern.lastIndex;
    return found;
  }

  private wrong(cause: string): TshError {
    return new TshError(`${cause} (at character ${this.at})`);
  }
}
