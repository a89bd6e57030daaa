import { fromBytes, KiB } from '../base/bytes.js';
import { TshError } from '../base/errors.js';
import { utf16Encoding } from '../base/text.js';

const LONGEST_LINE = 64 * KiB;
// A last \r may yet be followed by \n.
const LINE_END = /\r*\n|\r(?=\r*[^\r\n])/;

/**
 * The lines of a batch, as decodeTextFile would give them, but each as soon as it is whole: a program at the other
 * end of a pipe may wait for one command's output before it sends the next.
 */
export async function* scriptLines(pieces: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<string> {
  let first = Buffer.alloc(0);
  let decoder: Decoder | undefined;
  let held = '';
  for await (const piece of pieces) {
    if (decoder) held += decoder.piece(piece);
    else {
      first = Buffer.concat([first, piece]);
      if (first.length < 2) continue;
      decoder = decoderFor(first);
      held = decoder.piece(first);
    }
    const lines = held.split(LINE_END);
    held = lines.pop() ?? '';
    for (const line of lines) yield decoder.line(checked(line));
    checked(held);
  }
  const last = decoder ? decoder.line(held) : fromBytes(first);
  if (last) yield last.replace(/[\r\n]+$/, '');
}

interface Decoder {
  piece(bytes: Buffer): string;
  line(text: string): string;
}

function decoderFor(first: Buffer): Decoder {
  const encoding = utf16Encoding(first);
  const withoutMark = (line: string): string => line.replace(/^\ufeff/, '');
  if (encoding) {
    const decoder = new TextDecoder(encoding);
    return { piece: (bytes) => decoder.decode(bytes, { stream: true }), line: withoutMark };
  }
  // A character a byte until the line is whole, so that no sequence is cut in two.
  return {
    piece: (bytes) => bytes.toString('latin1'),
    line: (text) => withoutMark(fromBytes(Buffer.from(text, 'latin1'))),
  };
}

function checked(line: string): string {
  if (line.length > LONGEST_LINE) throw new TshError('read the commands: a line is longer than 64 KiB');
  return line;
}
