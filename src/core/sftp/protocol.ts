// SFTP 3: draft-ietf-secsh-filexfer-02, and section 4 of OpenSSH's PROTOCOL for the extensions.
import { toBytes } from '../base/bytes.js';
import { TshError } from '../base/errors.js';
import { FieldReader as SshFieldReader } from '../base/field-reader.js';
import type { Attributes } from './attributes.js';

export const VERSION = 3;

export const Packet = {
  INIT: 1,
  VERSION: 2,
  OPEN: 3,
  CLOSE: 4,
  READ: 5,
  WRITE: 6,
  LSTAT: 7,
  FSTAT: 8,
  SETSTAT: 9,
  FSETSTAT: 10,
  OPENDIR: 11,
  READDIR: 12,
  REMOVE: 13,
  MKDIR: 14,
  RMDIR: 15,
  REALPATH: 16,
  STAT: 17,
  RENAME: 18,
  READLINK: 19,
  SYMLINK: 20,
  STATUS: 101,
  HANDLE: 102,
  DATA: 103,
  NAME: 104,
  ATTRS: 105,
  EXTENDED: 200,
  EXTENDED_REPLY: 201,
} as const;

export const Status = {
  OK: 0,
  EOF: 1,
  NO_SUCH_FILE: 2,
  PERMISSION_DENIED: 3,
  FAILURE: 4,
  BAD_MESSAGE: 5,
  NO_CONNECTION: 6,
  CONNECTION_LOST: 7,
  OP_UNSUPPORTED: 8,
} as const;

export const OpenFlag = { READ: 1, WRITE: 2, APPEND: 4, CREATE: 8, TRUNCATE: 16, EXCLUSIVE: 32 } as const;

export const Extension = {
  limits: 'limits@openssh.com',
  posixRename: 'posix-rename@openssh.com',
  fsync: 'fsync@openssh.com',
  statvfs: 'statvfs@openssh.com',
  hardlink: 'hardlink@openssh.com',
  lsetstat: 'lsetstat@openssh.com',
  expandPath: 'expand-path@openssh.com',
  copyData: 'copy-data',
  namesById: 'users-groups-by-id@openssh.com',
} as const;

const Has = { SIZE: 1, OWNER: 2, MODE: 4, TIMES: 8, EXTENDED: 0x80000000 } as const;
const TWO_TO_32 = 2 ** 32;

/** The other side broke the protocol. */
export class ProtocolError extends TshError {}

/** Builds a packet's fields in order. */
export class FieldWriter {
  private buffer = Buffer.allocUnsafe(128);
  private length = 0;

  byte(value: number): this {
    this.length = this.room(1).writeUInt8(value, this.length);
    return this;
  }

  uint32(value: number): this {
    this.length = this.room(4).writeUInt32BE(value, this.length);
    return this;
  }

  uint64(value: number): this {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError(`${value} is not a size or an offset`);
    return this.uint32(Math.floor(value / TWO_TO_32)).uint32(value % TWO_TO_32);
  }

  string(value: string | Buffer): this {
    const bytes = typeof value === 'string' ? toBytes(value) : value;
    this.uint32(bytes.length);
    const copied = bytes.copy(this.room(bytes.length), this.length);
    this.length += copied;
    return this;
  }

  /** The protocol sets owner with group, and the two times together. */
  attributes({ size, uid, gid, mode, atime, mtime }: Attributes): this {
    const owner = uid !== undefined && gid !== undefined;
    const flags =
      (size === undefined ? 0 : Has.SIZE) |
      (owner ? Has.OWNER : 0) |
      (mode === undefined ? 0 : Has.MODE) |
      (mtime === undefined ? 0 : Has.TIMES);
    this.uint32(flags);
    if (size !== undefined) this.uint64(size);
    if (owner) this.uint32(uid).uint32(gid);
    if (mode !== undefined) this.uint32(mode);
    if (mtime !== undefined) this.uint32(wireTime(atime ?? mtime)).uint32(wireTime(mtime));
    return this;
  }

  bytes(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  private room(count: number): Buffer {
    if (this.length + count > this.buffer.length) this.buffer = Buffer.concat([this.bytes()], this.length + count + 64);
    return this.buffer;
  }
}

function wireTime(seconds: number): number {
  return Math.min(Math.max(Math.floor(seconds), 0), TWO_TO_32 - 1);
}

/** Reads an SFTP packet, which has one kind of field beyond SSH's. */
export class FieldReader extends SshFieldReader {
  attributes(): Attributes {
    const flags = this.uint32();
    const attributes: Attributes = {
      size: flags & Has.SIZE ? this.uint64() : undefined,
      uid: flags & Has.OWNER ? this.uint32() : undefined,
      gid: flags & Has.OWNER ? this.uint32() : undefined,
      mode: flags & Has.MODE ? this.uint32() : undefined,
      atime: flags & Has.TIMES ? this.uint32() : undefined,
      mtime: flags & Has.TIMES ? this.uint32() : undefined,
    };
    for (let strings = flags & Has.EXTENDED ? this.uint32() * 2 : 0; strings > 0; strings--) this.bytes();
    return attributes;
  }

  protected override tooShort(): Error {
    return new ProtocolError('an SFTP packet is shorter than its fields');
  }
}
