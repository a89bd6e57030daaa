import { KiB } from '../base/bytes.js';
import { errorCode } from '../base/errors.js';
import type { Attributes, DirectoryEntry, DiskSpace } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';

export interface OpenOptions {
  access: 'read' | 'write' | 'read-write';
  /** `new` fails if the name exists. */
  create?: 'new' | 'if-missing';
  truncate?: boolean;
  /** On a server only: writes go to the end, whatever their offsets. */
  append?: boolean;
  /** For a file that is created, before the umask. */
  mode?: number;
  /** Much data will pass, in any order: worth a handle on every connection. */
  spread?: boolean;
}

/** Any number of reads and writes, of any size, may be under way at once. They finish in any order. */
export interface OpenFile {
  /** Fewer bytes than asked for means the end of the file. When done with them, giveBlocks() saves garbage. */
  read(offset: number, length: number): Promise<Buffer[]>;
  /** Resolves once the file has all the bytes. The buffers must stay as they are until then. */
  write(offset: number, pieces: readonly Buffer[]): Promise<void>;
  stat(): Promise<Attributes>;
  setAttributes(attributes: Attributes): Promise<void>;
  /** Makes every finished write durable, or fails. */
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** What every server reads or writes in one request (draft-02, section 3). */
export const SMALL_FILE_LIMIT = 32 * KiB;

export type ModeAndTimes = Pick<Attributes, 'mode' | 'atime' | 'mtime'>;

export interface SmallFile {
  data: Buffer[];
  /** As they were after the read. */
  attributes: Attributes;
}

export interface Abilities {
  /** rename() replaces an existing file in one step. */
  replace: boolean;
  /** Writes may come in any order and through several handles. Gateways to object stores take neither. */
  randomWrites: boolean;
  sync: boolean;
  /** copyWithin() works. */
  copyWithin: boolean;
}

/**
 * Files, here or on a server. Failures are FileErrors. While a connection is down, operations wait for it. Those
 * that are safe to repeat are repeated after a drop; the others reject with a ConnectionLostError (see retry.ts).
 */
export interface FileSystem {
  /** Equal for two ways to the same files. */
  readonly id: string;
  readonly abilities: Abilities;
  /** The best size for one read or write. */
  readonly requestSize: number;
  /** How many bytes of reads or writes it takes to keep this side busy. */
  readonly capacity: number;
  readonly mostOpenFiles: number;

  /** The path as a person would type it. */
  label(path: string): string;
  stat(path: string): Promise<Attributes>;
  lstat(path: string): Promise<Attributes>;
  /** In batches, without "." and "..". A name that could lead out of the folder is an error. */
  list(path: string): AsyncIterable<DirectoryEntry[]>;
  open(path: string, options: OpenOptions): Promise<OpenFile>;
  /** Opens, reads once and closes. That may give fewer than `length` bytes although the file has more. */
  readSmall(path: string, length: number, signal?: AbortSignal): Promise<SmallFile>;
  /** Creates a file, writes once, applies `settings` and closes. Returns what the file then has. */
  createSmall(
    path: string,
    mode: number,
    data: Buffer[],
    settings?: ModeAndTimes,
    signal?: AbortSignal,
  ): Promise<Attributes>;
  setAttributes(path: string, attributes: Attributes): Promise<void>;
  mkdir(path: string, mode: number): Promise<void>;
  rmdir(path: string): Promise<void>;
  remove(path: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  realpath(path: string): Promise<string>;
  readlink(path: string): Promise<string>;
  symlink(target: string, path: string): Promise<void>;
  space(path: string): Promise<DiskSpace>;

  /** SHA-256 of the first `length` bytes, in hex, if it can be had without fetching them. */
  checksum?(path: string, length: number): Promise<string | undefined>;
  /** Copies a range of one file to the same place in another, which exists, without fetching it. */
  copyWithin?(from: string, to: string, offset: number, length: number): Promise<void>;
}

/** A path on a file system. */
export interface Place {
  files: FileSystem;
  path: string;
}

/** For `stat(path).catch(ifMissing)`. */
export function ifMissing(error: unknown): undefined {
  if (errorCode(error) === 'ENOENT') return undefined;
  throw error;
}

/** Size and time are all that SFTP offers to tell one version of a file from the next. */
export function sameVersion(a: Attributes, b: Attributes): boolean {
  return a.size === b.size && a.mtime === b.mtime;
}

/** For `.catch()`: a refusal gives undefined, and a lost connection is still an error. */
export function ifRefused(error: unknown): undefined {
  if (error instanceof FileError) return undefined;
  throw error;
}
