import { allEnded } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { errorCode } from '../base/errors.js';
import {
  type Awaitable,
  type BlockDevice,
  type BlockSize,
  DiskError,
  type Extent,
  type Layer,
  type WriteFlags,
  type ZeroFlags,
} from './device.js';

const ZEROS_PER_WRITE = MiB;
const ZERO_WRITES_AT_ONCE = 8;
const MOST_EXTENTS = 65_536;
const NO_FLAGS = Object.freeze({});
let zeros: Buffer | undefined;

/** Checks a device's claims and every range, and fills in what can be emulated. `name` is for errors. */
export function toLayer(name: string, device: BlockDevice, readonly = false): Layer {
  checkDevice(name, device);
  const { size, multiConn, rotational, description, blockSize } = device;
  let closing: Promise<void> | undefined;

  /** Whether there is anything to do. */
  const inside = (offset: number, length: number, code = 'EINVAL'): boolean => {
    if (closing) throw new DiskError('ESHUTDOWN', `${name}: the disk is closed`);
    if (offset >= 0 && length >= 0 && offset + length <= size) return length > 0;
    throw new DiskError(code, `${name}: ${length} bytes at ${offset} are outside the disk of ${size} bytes`);
  };

  const layer: Layer = {
    size,
    multiConn,
    rotational,
    description,
    blockSize,
    async read(buffer, offset) {
      if (inside(offset, buffer.length)) await device.read(buffer, offset);
    },
    async extents(offset, length, flags = NO_FLAGS) {
      if (!inside(offset, length)) return [];
      return tidyExtents(name, (await device.extents?.(offset, length, flags)) ?? [{ length }], length, flags.one);
    },
    close() {
      closing ??= (async () => void (await device.close?.()))();
      return closing;
    },
  };
  if (device.flush) layer.flush = async () => void (await device.flush?.());
  if (device.cache) {
    layer.cache = async (offset, length) => {
      if (inside(offset, length)) await device.cache?.(offset, length);
    };
  }
  if (readonly || !device.write) return layer;

  const durably = async <F extends WriteFlags>(flags: F, change: (flags: F) => Awaitable<unknown>): Promise<void> => {
    const emulated = flags.fua && !device.fua;
    await change(emulated ? { ...flags, fua: false } : flags);
    if (emulated) await device.flush?.();
  };
  layer.fua = Boolean(device.fua || device.flush);
  layer.fastZero = Boolean(device.fastZero || !device.zero);
  layer.write = async (data, offset, flags = NO_FLAGS) => {
    if (inside(offset, data.length, 'ENOSPC')) await durably(flags, (passed) => device.write?.(data, offset, passed));
  };
  layer.zero = async (offset, length, flags = NO_FLAGS) => {
    if (inside(offset, length, 'ENOSPC')) await durably(flags, (passed) => zero(name, device, offset, length, passed));
  };
  if (device.trim) {
    layer.trim = async (offset, length, flags = NO_FLAGS) => {
      if (inside(offset, length)) await durably(flags, (passed) => device.trim?.(offset, length, passed));
    };
  }
  return layer;
}

async function zero(name: string, device: BlockDevice, offset: number, length: number, flags: ZeroFlags) {
  if (device.zero && (device.fastZero || !flags.fast)) {
    try {
      await device.zero(offset, length, flags);
      return;
    } catch (error) {
      if (flags.fast || !['ENOTSUP', 'EOPNOTSUPP'].includes(errorCode(error) ?? '')) throw error;
    }
  }
  if (flags.fast) throw new DiskError('ENOTSUP', `${name}: zeroing is no faster than writing`);
  zeros ??= Buffer.alloc(ZEROS_PER_WRITE);
  const piece = zeros.subarray(0, device.blockSize?.maximum);
  const end = offset + length;
  let next = offset;
  const writer = async (): Promise<void> => {
    try {
      while (next < end) {
        const at = next;
        next += piece.length;
        await device.write?.(piece.subarray(0, end - at), at, { fua: flags.fua });
      }
    } finally {
      next = end;
    }
  };
  await allEnded(Array.from({ length: ZERO_WRITES_AT_ONCE }, writer));
}

/** Joins neighbours of one kind, and cuts the list off where the range ends. */
function tidyExtents(name: string, given: Extent[], wanted: number, onlyOne = false): Required<Extent>[] {
  const tidy: Required<Extent>[] = [];
  let left = wanted;
  for (const extent of given) {
    if (!Number.isInteger(extent.length) || extent.length < 0) {
      throw new DiskError('EIO', `${name}: an extent has the length ${extent.length}`);
    }
    const run = { length: Math.min(extent.length, left), hole: Boolean(extent.hole), zero: Boolean(extent.zero) };
    if (run.length === 0) continue;
    const last = tidy.at(-1);
    if (last?.hole === run.hole && last.zero === run.zero) last.length += run.length;
    else if (tidy.length === (onlyOne ? 1 : MOST_EXTENTS)) break;
    else tidy.push(run);
    left -= run.length;
  }
  if (tidy.length === 0) throw new DiskError('EIO', `${name}: gave no extent`);
  return tidy;
}

function checkDevice(name: string, device: BlockDevice | undefined): void {
  const wrong = (cause: string): DiskError => new DiskError('EINVAL', `${name}: ${cause}`);
  if (typeof device?.read !== 'function') throw wrong('open gave no disk with a read function');
  if (!Number.isSafeInteger(device.size) || device.size < 0) {
    throw wrong(`the size must be a whole number of bytes below 8 PiB, not ${device.size}`);
  }
  if (device.blockSize && !isValidBlockSize(device.blockSize)) {
    throw wrong(`the block sizes ${JSON.stringify(device.blockSize)} are not valid`);
  }
}

/** proto.md, "Size constraints". */
function isValidBlockSize({ minimum, preferred, maximum }: BlockSize): boolean {
  const powerOfTwo = (n: number): boolean => n >= 1 && n < 2 ** 32 && Number.isInteger(Math.log2(n));
  const sound =
    powerOfTwo(minimum) && minimum <= 65_536 && powerOfTwo(preferred) && preferred >= Math.max(minimum, 512);
  return sound && maximum >= preferred && (maximum === 0xffff_ffff || maximum % minimum === 0);
}
