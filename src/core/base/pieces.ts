/** Bytes `start` to `end` of a list of buffers, without copying. */
export function slicePieces(pieces: readonly Buffer[], start: number, end = Infinity): Buffer[] {
  const slice: Buffer[] = [];
  let at = 0;
  for (const piece of pieces) {
    if (at + piece.length > start && at < end)
      slice.push(piece.subarray(Math.max(0, start - at), Math.min(piece.length, end - at)));
    at += piece.length;
  }
  return slice;
}
