import { allEnded } from '../../../base/async.js';
import { MiB } from '../../../base/bytes.js';
import { type BlockDevice, DiskError, type Extent, type Layer, type ZeroFlags } from '../../device.js';
import type { Source } from '../../formats/source.js';

export type RequestKind = 'read' | 'write' | 'trim' | 'zero' | 'extents' | 'cache' | 'flush';

export interface Request {
  kind: RequestKind;
  offset: number;
  length: number;
  flags: ZeroFlags & { one?: boolean };
  /** Carries it out on a layer. Only `extents` has a result. */
  send(layer: Layer): Promise<Outcome>;
}

export type Outcome = Extent[] | undefined;

// proto.md, "Size constraints": what any server should take.
const LARGEST_REQUEST = 32 * MiB;

/** A device that can do what `next` can, and hands every request to `handle`. */
export function intercept(next: Layer, handle: (request: Request) => Promise<Outcome>): BlockDevice {
  const pass = (
    kind: RequestKind,
    [offset, length, flags = {}]: [number, number, Request['flags']?],
    call: (layer: Layer) => Promise<unknown> | undefined,
  ): Promise<Outcome> => {
    // A layer that was opened again may have lost an ability.
    const lacking = (): Promise<never> =>
      Promise.reject(new DiskError(kind === 'flush' ? 'EIO' : 'EROFS', `the disk no longer takes a ${kind}`));
    return handle({ kind, offset, length, flags, send: (layer) => (call(layer) ?? lacking()) as Promise<Outcome> });
  };
  return {
    ...next,
    read: (buffer, offset) => pass('read', [offset, buffer.length], (layer) => layer.read(buffer, offset)),
    extents: async (...args) => (await pass('extents', args, (layer) => layer.extents(...args))) ?? [],
    write:
      next.write &&
      ((data, offset, flags) =>
        pass('write', [offset, data.length, flags], (layer) => layer.write?.(data, offset, flags))),
    trim: next.trim && ((...args) => pass('trim', args, (layer) => layer.trim?.(...args))),
    zero: next.zero && ((...args) => pass('zero', args, (layer) => layer.zero?.(...args))),
    cache: next.cache && ((...args) => pass('cache', args, async (layer) => layer.cache?.(...args))),
    flush: next.flush && (() => pass('flush', [0, 0], (layer) => layer.flush?.())),
  };
}

/** The `size` bytes of `next` from `start` on. */
export function slice(next: Layer, start: number, size: number): BlockDevice {
  return {
    ...next,
    size,
    read: (buffer, offset) => next.read(buffer, start + offset),
    extents: (offset, length, flags) => next.extents(start + offset, length, flags),
    write: next.write && ((data, offset, flags) => next.write?.(data, start + offset, flags)),
    trim: next.trim && ((offset, length, flags) => next.trim?.(start + offset, length, flags)),
    zero: next.zero && ((offset, length, flags) => next.zero?.(start + offset, length, flags)),
    cache: next.cache && ((offset, length) => next.cache?.(start + offset, length)),
  };
}

/** Cuts a filter's own request into pieces that the layer takes. */
export function inPieces(
  next: Layer,
  buffer: Buffer,
  offset: number,
  send: (piece: Buffer, offset: number) => unknown,
): Promise<void> {
  const most = Math.min(next.blockSize?.maximum ?? Infinity, LARGEST_REQUEST);
  const sent = [];
  for (let at = 0; at < buffer.length; at += most) sent.push(send(buffer.subarray(at, at + most), offset + at));
  return allEnded(sent);
}

/** Reads any range, whatever block sizes the layer asks for. */
export async function readRange(next: Layer, offset: number, length: number): Promise<Buffer> {
  const unit = next.blockSize?.minimum ?? 1;
  const start = offset - (offset % unit);
  const end = Math.max(offset + length, Math.min(next.size, Math.ceil((offset + length) / unit) * unit));
  const buffer = Buffer.allocUnsafe(end - start);
  await inPieces(next, buffer, start, next.read);
  return buffer.subarray(offset - start, offset - start + length);
}

export function asSource(next: Layer): Source {
  return { size: next.size, read: (offset, length) => readRange(next, offset, length) };
}
