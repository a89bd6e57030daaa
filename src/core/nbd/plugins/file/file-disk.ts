import { constants, readSync, type Stats, writeSync } from 'node:fs';
import { type FileHandle, open, readFile, statfs } from 'node:fs/promises';
import { constants as system } from 'node:os';
import { ignore } from '../../../base/async.js';
import { MiB, nativePath } from '../../../base/bytes.js';
import { errorCode } from '../../../base/errors.js';
import { type BlockDevice, DiskError, type Extent, type ZeroFlags } from '../../device.js';
import type { Native } from '../../native.js';
import { probeSize } from '../../probe-size.js';

// From Linux's headers.
const Seek = { END: 2, DATA: 3, HOLE: 4 };
const PUNCH_HOLE = 0x03;
const ZERO_RANGE = 0x11;
const Advice = { normal: 0, random: 1, sequential: 2, willNeed: 3, dontNeed: 4 };
const TMPFS = 0x01021994;

/** Copying more than this on the main thread would hold up other clients. */
const LONGEST_DIRECT_COPY = 2 * MiB;
const EXTENTS_PER_CALL = 1024;

export interface FileOptions {
  readonly: boolean;
  native?: Native;
  advice?: 'normal' | 'random' | 'sequential';
  /** Keep what was read and written out of the page cache. */
  uncached?: boolean;
  /** Added to the flags of open(2). */
  flags?: number;
  traceZero?(text: string): void;
}

/** A regular file or a block device. One that may not be written is served read-only. */
export async function openFileDisk(path: string, options: FileOptions): Promise<BlockDevice> {
  const { native, advice = 'normal', flags = 0 } = options;
  // O_NONBLOCK, so that a FIFO does not hang before it can be refused.
  const openAs = (access: number): Promise<FileHandle> => open(nativePath(path), access | flags | constants.O_NONBLOCK);
  const writable = options.readonly ? undefined : await openAs(constants.O_RDWR).catch(unlessReadOnly);
  const handle = writable ?? (await openAs(constants.O_RDONLY));
  try {
    const stats = await handle.stat();
    if (!isDisk(stats)) throw new DiskError('EINVAL', 'it is not a regular file or a block device');
    const size = stats.isFile() ? stats.size : await deviceSize(handle, native);
    const inMemory = stats.isFile() && (await statfs(nativePath(path))).type === TMPFS;
    const file = new OpenFile(handle, options, stats.isFile(), inMemory);
    if (advice !== 'normal') await native?.fadvise(handle.fd, 0, 0, Advice[advice]);
    const disk: BlockDevice = {
      size,
      multiConn: true,
      rotational: !stats.isFile() && (await deviceAttribute(stats, 'queue/rotational')) === '1',
      read: (buffer, offset) => file.read(buffer, offset),
      flush: () => handle.datasync(),
      close: () => handle.close(),
    };
    if (writable && (stats.isFile() || (await deviceAttribute(stats, 'ro')) !== '1')) {
      disk.write = (data, offset) => file.write(data, offset);
    }
    if (!native) return disk;
    return {
      ...disk,
      fastZero: true,
      zero: (offset, length, zeroFlags) => file.zero(native, offset, length, zeroFlags),
      trim: (offset, length) => file.allocate(native, PUNCH_HOLE, offset, length),
      cache: (offset, length) => native.fadvise(handle.fd, offset, length, Advice.willNeed),
      extents: stats.isFile() ? (offset, length, { one }) => file.extents(native, offset, length, one) : undefined,
    };
  } catch (error) {
    await handle.close();
    throw error;
  }
}

export function isDisk(stats: Stats): boolean {
  return stats.isFile() || stats.isBlockDevice();
}

function unlessReadOnly(error: unknown): undefined {
  if (!['EACCES', 'EPERM', 'EROFS', 'ETXTBSY'].includes(errorCode(error) ?? '')) throw error;
  return undefined;
}

class OpenFile {
  private tryCache = true;

  constructor(
    private readonly handle: FileHandle,
    private readonly options: FileOptions,
    private readonly regular: boolean,
    private readonly inMemory: boolean,
  ) {}

  async read(buffer: Buffer, offset: number): Promise<void> {
    for (let done = this.readWithoutWaiting(buffer, offset); done < buffer.length; ) {
      const { bytesRead } = await this.handle.read(buffer, done, buffer.length - done, offset + done);
      if (bytesRead === 0) throw new DiskError('EIO', 'the file has become shorter');
      done += bytesRead;
    }
    if (this.options.uncached) await this.evict(offset, buffer.length);
  }

  /** Handing a read to another thread costs several times what copying 4 KiB from memory does. */
  private readWithoutWaiting(buffer: Buffer, offset: number): number {
    if (buffer.length > LONGEST_DIRECT_COPY) return 0;
    if (this.inMemory) return readSync(this.handle.fd, buffer, 0, buffer.length, offset);
    const count = (this.tryCache && this.options.native?.readCached(this.handle.fd, buffer, offset)) || 0;
    if (count < 0 && count !== -system.errno.EAGAIN) this.tryCache = false;
    return Math.max(0, count);
  }

  async write(data: Buffer, offset: number): Promise<void> {
    // Memory never makes a write wait, and a thread would add a sixth to its cost.
    const direct = this.inMemory && data.length <= LONGEST_DIRECT_COPY;
    for (let done = direct ? writeSync(this.handle.fd, data, 0, data.length, offset) : 0; done < data.length; ) {
      done += (await this.handle.write(data, done, data.length - done, offset + done)).bytesWritten;
    }
    if (!this.options.uncached) return;
    // Only pages that are on the disk can be dropped.
    await this.handle.datasync();
    await this.evict(offset, data.length);
  }

  private async evict(offset: number, length: number): Promise<void> {
    await this.options.native?.fadvise(this.handle.fd, offset, length, Advice.dontNeed);
  }

  async zero(native: Native, offset: number, length: number, { mayTrim, fast }: ZeroFlags): Promise<void> {
    const allocate = (mode: number): Promise<boolean> => this.allocate(native, mode, offset, length);
    const trace = (text: string): void => this.options.traceZero?.(`zero ${length} bytes at ${offset}: ${text}`);
    if (mayTrim && (await allocate(PUNCH_HOLE))) return trace('punched a hole');
    // On a block device the kernel may answer ZERO_RANGE by writing zeros.
    if ((this.regular || !fast) && (await allocate(ZERO_RANGE))) return trace('zeroed the range');
    trace('the file system cannot');
    throw new DiskError('ENOTSUP', 'the file system cannot zero a range');
  }

  /** Returns false where the file system cannot, or a device cannot at this alignment. */
  async allocate(native: Native, mode: number, offset: number, length: number): Promise<boolean> {
    try {
      await native.fallocate(this.handle.fd, mode, offset, length);
      return true;
    } catch (error) {
      if (['ENOTSUP', 'ENOSYS', 'ENODEV', 'EINVAL', 'EBUSY'].includes(errorCode(error) ?? '')) return false;
      throw error;
    }
  }

  async extents(native: Native, offset: number, length: number, one = false): Promise<Extent[]> {
    const end = offset + length;
    const extents: Extent[] = [];
    const seek = (at: number, whence: number): Promise<number | undefined> =>
      native.lseek(this.handle.fd, at, whence).catch((error) => {
        if (errorCode(error) !== 'ENXIO') throw error;
        return undefined;
      });
    for (let at = offset; at < end && extents.length < (one ? 1 : EXTENTS_PER_CALL); ) {
      // With no data further on, it is a hole up to the file's end. Past that it is "data", so that a read fails.
      const data = (await seek(at, Seek.DATA)) ?? (await this.handle.stat()).size;
      const hole = data > at;
      const next = hole ? data : ((await seek(at, Seek.HOLE)) ?? end);
      if (next > at) extents.push({ length: next - at, hole, zero: hole });
      at = next;
    }
    return extents;
  }
}

function deviceSize(handle: FileHandle, native: Native | undefined): Promise<number> {
  if (native) return native.lseek(handle.fd, 0, Seek.END);
  return probeSize(async (offset) => (await handle.read(Buffer.alloc(1), 0, 1, offset)).bytesRead > 0);
}

/** From sysfs, where a partition has its disk's queue. The device's number is split as glibc's major() and minor() do. */
async function deviceAttribute({ rdev }: Stats, name: string): Promise<string | undefined> {
  const folder = `/sys/dev/block/${(rdev >>> 8) & 0xfff}:${(rdev & 0xff) | ((rdev >>> 12) & 0xfff00)}`;
  const read = (path: string): Promise<string | undefined> => readFile(path, 'latin1').catch(ignore);
  return ((await read(`${folder}/${name}`)) ?? (await read(`${folder}/../${name}`)))?.trim();
}
