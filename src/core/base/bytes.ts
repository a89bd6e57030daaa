import { isUtf8 } from 'node:buffer';

// File names and arguments are bytes, and need not be UTF-8. They travel as strings in which each byte that is
// not part of a valid sequence stands as U+DC80..U+DCFF (the scheme of Python's PEP 383), so none is ever lost.
const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;

export function fromBytes(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  let text = '';
  for (let at = 0; at < bytes.length; ) {
    const first = bytes.readUInt8(at);
    const sequence = bytes.subarray(at, at + (first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 1));
    const valid = isUtf8(sequence);
    text += valid ? sequence.toString() : String.fromCharCode(ESCAPE_BASE + first);
    at += valid ? sequence.length : 1;
  }
  return text;
}

export function toBytes(text: string): Buffer {
  if (!ESCAPED_BYTE.test(text)) return Buffer.from(text);
  const parts = text.split(ESCAPED_BYTE);
  return Buffer.concat(
    parts.map((part, i) => (i % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(part))),
  );
}

/** A path as node:fs must be given it. */
export function nativePath(path: string): string | Buffer {
  return ESCAPED_BYTE.test(path) ? toBytes(path) : path;
}

export function totalLength(pieces: readonly Uint8Array[]): number {
  let total = 0;
  for (const piece of pieces) total += piece.length;
  return total;
}

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
