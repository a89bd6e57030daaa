import { GiB, KiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';

/** What an expression of the data language stands for. Repeats stay unexpanded, so a huge one costs only what is used. */
export type Content = { length: number; blank: boolean; depth: number } & (
  | { kind: 'bytes'; bytes: Buffer }
  | { kind: 'group'; parts: Part[] }
  | { kind: 'repeat'; unit: Content }
);

/** Bytes at a place, which is negative where a slice leaves out their start. Later parts cover earlier ones. */
export interface Part {
  at: number;
  content: Content;
}

export interface Canvas {
  write(offset: number, bytes: Buffer): void;
  zero(offset: number, length: number): void;
}

export const MAX_DATA_BYTES = GiB;
export const MAX_DATA_DEPTH = 200;
export const MAX_DATA_STEPS = 5_000_000;
const TILE = 64 * KiB;

function checked(content: Content): Content {
  if (!Number.isSafeInteger(content.length)) throw new TshError('the data is larger than 8 PiB');
  if (content.depth > MAX_DATA_DEPTH) throw new TshError(`the data is nested more than ${MAX_DATA_DEPTH} deep`);
  return content;
}

export function literal(bytes: Buffer): Content {
  return { kind: 'bytes', bytes, length: bytes.length, blank: bytes.every((byte) => byte === 0), depth: 0 };
}

export function group(parts: Part[], length: number): Content {
  const depth = 1 + parts.reduce((most, { content }) => Math.max(most, content.depth), 0);
  return checked({ kind: 'group', parts, length, blank: parts.every(({ content }) => content.blank), depth });
}

export function repeat(unit: Content, times: number): Content {
  return checked({ kind: 'repeat', unit, length: unit.length * times, blank: unit.blank, depth: unit.depth + 1 });
}

export function slice(content: Content, from: number, to: number): Content {
  return group([{ at: -from, content }], to - from);
}

/** Writes the first `length` bytes of `content` on a canvas of zeroes. */
export function paint(content: Content, length: number, target: Canvas): void {
  let steps = 0;
  let written = 0;

  /** Draws `content`, placed at `at`, as far as it falls between the canvas's offsets `left` and `right`. */
  function draw(canvas: Canvas, content: Content, at: number, left: number, right: number): void {
    if (++steps > MAX_DATA_STEPS) throw new TshError(`the data has more than ${MAX_DATA_STEPS} parts`);
    const from = Math.max(left, at);
    const to = Math.min(right, at + content.length);
    if (from >= to) return;
    if (content.blank) canvas.zero(from, to - from);
    else if (content.kind === 'bytes') {
      written += to - from;
      if (written > MAX_DATA_BYTES) throw new TshError('the data holds more than 1 GiB that is not zeroes');
      canvas.write(from, content.bytes.subarray(from - at, to - at));
    } else if (content.kind === 'group') {
      canvas.zero(from, to - from);
      for (const part of content.parts) draw(canvas, part.content, at + part.at, from, to);
    } else {
      const unit = content.unit.length < TILE && to - from > TILE ? tile(content.unit) : content.unit;
      for (let place = from - ((from - at) % unit.length); place < to; place += unit.length)
        draw(canvas, unit, place, from, to);
    }
  }

  /** Many copies of a short unit, so that repeating it takes few steps. */
  function tile(unit: Content): Content {
    const bytes = Buffer.alloc(unit.length);
    const canvas: Canvas = {
      write: (offset, piece) => bytes.set(piece, offset),
      zero: (offset, count) => bytes.fill(0, offset, offset + count),
    };
    draw(canvas, unit, 0, 0, unit.length);
    return literal(Buffer.alloc(Math.ceil(TILE / unit.length) * unit.length, bytes));
  }

  draw(target, content, 0, 0, length);
}
