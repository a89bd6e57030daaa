import { TshError, type TshErrorOptions } from '../base/errors.js';

export type Awaitable<T> = T | Promise<T>;

export interface WriteFlags {
  /** Force unit access: the change must be on permanent storage before the call ends. */
  fua?: boolean;
}

export interface ZeroFlags extends WriteFlags {
  /** The range may become a hole. */
  mayTrim?: boolean;
  /** Throw ENOTSUP at once unless zeroing is faster than writing. */
  fast?: boolean;
}

/** A run of bytes of one kind. With neither mark it is data, which is always a safe answer. */
export interface Extent {
  length: number;
  /** It takes no space. */
  hole?: boolean;
  /** It reads as zeros. */
  zero?: boolean;
}

export interface BlockSize {
  minimum: number;
  preferred: number;
  maximum: number;
}

/**
 * One client's disk, as a plugin or a filter gives it. What it leaves out is emulated or not offered.
 * Calls overlap, ranges are never empty and lie inside the disk, and a thrown `code` becomes the client's errno.
 * A buffer is only lent: copy what must outlive the call.
 */
export interface BlockDevice {
  size: number;
  /** Fills all of `buffer`, which holds rubbish. */
  read(buffer: Buffer, offset: number): Awaitable<unknown>;
  write?(data: Buffer, offset: number, flags: WriteFlags): Awaitable<unknown>;
  /** Puts every write that has ended on permanent storage. */
  flush?(): Awaitable<unknown>;
  /** The range is no longer needed; what it then holds is up to the device. */
  trim?(offset: number, length: number, flags: WriteFlags): Awaitable<unknown>;
  /** May throw ENOTSUP to have zeros written instead. */
  zero?(offset: number, length: number, flags: ZeroFlags): Awaitable<unknown>;
  /** Consecutive runs from `offset`: at least one, and they may end before or after the range does. */
  extents?(offset: number, length: number, flags: { one?: boolean }): Awaitable<Extent[]>;
  /** A hint that the range will be read soon. */
  cache?(offset: number, length: number): Awaitable<unknown>;
  close?(): Awaitable<unknown>;

  /** write, trim and zero obey `fua` themselves. Otherwise they never see it, and a flush follows them. */
  fua?: boolean;
  /** zero obeys `fast`. */
  fastZero?: boolean;
  /** All clients see each other's writes, and a flush by one covers them all. */
  multiConn?: boolean;
  rotational?: boolean;
  description?: string;
  blockSize?: BlockSize;
}

/**
 * A device as the layer above sees it: ranges are checked, every call gives a promise, and what can be emulated
 * is there. It is a plain object, so a filter can return `{ ...next, read }`.
 */
export interface Layer extends BlockDevice {
  read(buffer: Buffer, offset: number): Promise<void>;
  write?(data: Buffer, offset: number, flags?: WriteFlags): Promise<void>;
  flush?(): Promise<void>;
  trim?(offset: number, length: number, flags?: WriteFlags): Promise<void>;
  /** There whenever `write` is. */
  zero?(offset: number, length: number, flags?: ZeroFlags): Promise<void>;
  /** At least one run, and none past the range. */
  extents(offset: number, length: number, flags?: { one?: boolean }): Promise<Required<Extent>[]>;
  cache?(offset: number, length: number): Promise<void>;
  /** Only the first call acts. */
  close(): Promise<void>;
}

/** A failure with an errno for the client, such as 'EIO' or 'ENOSPC'. The message goes to the log. */
export class DiskError extends TshError {
  constructor(
    readonly code: string,
    message: string,
    options?: TshErrorOptions,
  ) {
    super(message, options);
  }
}
