import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import type { Duplex } from 'node:stream';
import { ByteQueue } from '../base/byte-queue.js';
import { KiB, nativePath, totalLength } from '../base/bytes.js';
import { describeCause, errorCode } from '../base/errors.js';
import type { Attributes } from '../sftp/attributes.js';
import { Extension, FieldReader, FieldWriter, OpenFlag, Packet, Status, VERSION } from '../sftp/protocol.js';

// OpenSSH's limits.
const LARGEST_PACKET = 256 * KiB;
const LARGEST_WRITE = 255 * KiB;
const MOST_HANDLES = 500;

const EXTENSIONS = [Extension.limits, Extension.posixRename, Extension.fsync];
/** A handle, which is its descriptor as four bytes, an offset and a length. */
const WRITE_FIELDS_SIZE = 8 + 8 + 4;
const STATUS_OF_ERROR: Record<string, number> = {
  ENOENT: Status.NO_SUCH_FILE,
  ENOTDIR: Status.NO_SUCH_FILE,
  EACCES: Status.PERMISSION_DENIED,
};

type Reply = [type: number, fill: (fields: FieldWriter) => void];

/**
 * As much of SFTP 3 as it takes to receive files, with `root` as "/". It makes no links, so no path leads outside,
 * and keeps all that it makes private and removable, whatever mode is asked for.
 */
export class SftpServer {
  private readonly input = new ByteQueue();
  private readonly files = new Set<number>();
  private header?: Buffer;

  constructor(
    private readonly stream: Duplex,
    private readonly root: string,
  ) {
    stream.on('data', (piece: Buffer) => {
      this.input.push(piece);
      while (this.takePacket());
    });
    stream.on('close', () => {
      for (const fd of this.files) fs.closeSync(fd);
      this.files.clear();
    });
  }

  private takePacket(): boolean {
    if (!this.header && this.input.length < 9) return false;
    this.header ??= this.input.take(9);
    const [size, type, id] = [this.header.readUInt32BE(0) - 5, this.header.readUInt8(4), this.header.readUInt32BE(5)];
    if (size < 0 || size > LARGEST_PACKET) {
      this.stream.destroy();
      return false;
    }
    if (this.input.length < size) return false;
    this.header = undefined;
    const fieldsSize = type === Packet.WRITE ? Math.min(size, WRITE_FIELDS_SIZE) : size;
    const fields = new FieldReader(this.input.take(fieldsSize));
    const data = this.input.takePieces(size - fieldsSize);
    try {
      this.send(type === Packet.INIT ? VERSION : id, this.answer(type, fields, data) ?? status(Status.OK));
    } catch (error) {
      this.send(id, status(STATUS_OF_ERROR[errorCode(error) ?? ''] ?? Status.FAILURE, describeCause(error)));
    }
    return true;
  }

  private send(id: number, [type, fill]: Reply): void {
    const fields = new FieldWriter().uint32(0).byte(type).uint32(id);
    fill(fields);
    const packet = fields.bytes();
    packet.writeUInt32BE(packet.length - 4);
    this.stream.write(packet);
  }

  /** Returns nothing for plain success. */
  private answer(type: number, fields: FieldReader, data: Buffer[]): Reply | undefined {
    switch (type) {
      case Packet.INIT:
        return [Packet.VERSION, (reply) => EXTENSIONS.map((name) => reply.string(name).string('1'))];
      case Packet.OPEN:
        return this.open(this.path(fields), fields.uint32());
      case Packet.WRITE:
        return void writeAll(this.file(fields), fields.uint64(), data);
      case Packet.CLOSE:
        return void this.close(this.file(fields));
      case Packet.STAT:
      case Packet.LSTAT:
        return attributesOf(fs.statSync(this.path(fields)));
      case Packet.FSTAT:
        return attributesOf(fs.fstatSync(this.file(fields)));
      case Packet.SETSTAT:
        return void fs.accessSync(this.path(fields));
      case Packet.FSETSTAT:
        return void resize(this.file(fields), fields.attributes());
      case Packet.MKDIR:
        return void fs.mkdirSync(this.path(fields), 0o700);
      case Packet.REMOVE:
        return void fs.unlinkSync(this.path(fields));
      case Packet.EXTENDED:
        return this.extended(fields.string(), fields);
      default:
        return status(Status.OP_UNSUPPORTED);
    }
  }

  private extended(name: string, fields: FieldReader): Reply | undefined {
    if (name === Extension.posixRename) return void fs.renameSync(this.path(fields), this.path(fields));
    if (name === Extension.fsync) return void fs.fsyncSync(this.file(fields));
    if (name !== Extension.limits) return status(Status.OP_UNSUPPORTED);
    const limits = [LARGEST_PACKET, LARGEST_WRITE, LARGEST_WRITE, MOST_HANDLES];
    return [Packet.EXTENDED_REPLY, (reply) => limits.map((limit) => reply.uint64(limit))];
  }

  private open(path: string | Buffer, flags: number): Reply {
    const { O_WRONLY, O_CREAT, O_TRUNC, O_EXCL } = fs.constants;
    const ifAsked = (flag: number, bit: number): number => (flags & flag ? bit : 0);
    const creation = ifAsked(OpenFlag.CREATE, O_CREAT) | ifAsked(OpenFlag.EXCLUSIVE, O_EXCL);
    const fd = fs.openSync(path, O_WRONLY | creation | ifAsked(OpenFlag.TRUNCATE, O_TRUNC), 0o600);
    this.files.add(fd);
    return [Packet.HANDLE, (reply) => reply.uint32(4).uint32(fd)];
  }

  private close(fd: number): void {
    this.files.delete(fd);
    fs.closeSync(fd);
  }

  private path(fields: FieldReader): string | Buffer {
    return nativePath(join(this.root, resolve('/', fields.string())));
  }

  private file(fields: FieldReader): number {
    const fd = fields.uint32() === 4 ? fields.uint32() : -1;
    if (!this.files.has(fd)) throw new Error('no such handle');
    return fd;
  }
}

function status(code: number, message = ''): Reply {
  return [Packet.STATUS, (reply) => reply.uint32(code).string(message).string('')];
}

function attributesOf({ size, uid, gid, mode, atimeMs, mtimeMs }: fs.Stats): Reply {
  const attributes = { size, uid, gid, mode, atime: atimeMs / 1000, mtime: mtimeMs / 1000 };
  return [Packet.ATTRS, (reply) => reply.attributes(attributes)];
}

function resize(fd: number, { size }: Attributes): void {
  if (size !== undefined) fs.ftruncateSync(fd, size);
}

function writeAll(fd: number, offset: number, pieces: Buffer[]): void {
  // A regular file takes less than it is given only when its disk has filled.
  if (fs.writevSync(fd, pieces, offset) < totalLength(pieces)) throw new Error('no space left on device');
}
