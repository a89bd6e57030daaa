import type { Duplex } from 'node:stream';
import { ignore } from '../base/async.js';
import { KiB, totalLength } from '../base/bytes.js';
import { quoted } from '../base/text.js';
import type { Attributes, DirectoryEntry, DiskSpace } from './attributes.js';
import { FileError, SftpError } from './errors.js';
import { Exchange, INIT_PACKET, type Reply } from './exchange.js';
import { Extension, FieldReader, type FieldWriter, Packet, ProtocolError, Status } from './protocol.js';

export interface Handle {
  readonly id: Buffer;
  /** For errors. */
  readonly path: string;
}

export interface Limits {
  readSize: number;
  writeSize: number;
  openHandles: number;
}

/** Every server takes 32 KiB (draft-02, section 3). Handles are a cautious guess. */
const ASSUMED_LIMITS: Limits = { readSize: 32 * KiB, writeSize: 32 * KiB, openHandles: 128 };
const MOST_LISTINGS_IN_FLIGHT = 32;
/** Some servers start a listing over in place of ending it. */
const MOST_ENTRIES = 10_000_000;

type Fill = (fields: FieldWriter) => void;

/** SFTP 3 over any stream, with any number of requests in flight. Each method is one request unless it says so. */
export class SftpClient {
  /** The assumed ones until the server has told its own, which it is asked before anything else. */
  limits = ASSUMED_LIMITS;

  private constructor(
    private readonly exchange: Exchange,
    private readonly host: string,
    readonly extensions: ReadonlyMap<string, string>,
  ) {}

  /** `host` names the server in errors. `initSent` says that INIT_PACKET went ahead, to save a round trip. */
  static async start(stream: Duplex, host: string, initSent = false): Promise<SftpClient> {
    const exchange = new Exchange(stream, host);
    if (!initSent) stream.write(INIT_PACKET);
    const client = new SftpClient(exchange, host, await exchange.started);
    client.learnLimits().catch(ignore);
    return client;
  }

  /** Why the session ended. */
  get closed(): Promise<Error> {
    return this.exchange.closed;
  }

  get leastRoundTripMs(): number {
    return this.exchange.leastRoundTripMs;
  }

  get requestsInFlight(): number {
    return this.exchange.waiting;
  }

  supports(extension: keyof typeof Extension): boolean {
    return this.extensions.has(Extension[extension]);
  }

  /** Fails every waiting request, with `reason` if given. */
  end(reason?: Error): void {
    this.exchange.close(reason);
  }

  /** `flags` are OpenFlag's. */
  async open(path: string, flags: number, attributes: Attributes = {}): Promise<Handle> {
    const fill: Fill = (f) => f.string(path).uint32(flags).attributes(attributes);
    return toHandle(await this.call('open', path, Packet.OPEN, fill, Packet.HANDLE), path);
  }

  async close({ id, path }: Handle): Promise<void> {
    await this.call('close', path, Packet.CLOSE, (f) => f.string(id));
  }

  /** Returns fewer than `length` bytes only at the end of the file: after a short read it asks for the rest. */
  async read(handle: Handle, offset: number, length: number): Promise<Buffer[]> {
    const pieces: Buffer[] = [];
    for (let got = 0; got < length; ) {
      const data = await this.readOnce(handle, offset + got, length - got);
      if (!data) break;
      pieces.push(data);
      got += data.length;
    }
    return pieces;
  }

  /** Undefined at the end of the file. */
  async readOnce({ id, path }: Handle, offset: number, length: number): Promise<Buffer | undefined> {
    const reply = await this.exchange.request(Packet.READ, (f) => f.string(id).uint64(offset).uint32(length));
    if (this.atEnd(reply, 'read', path, Packet.DATA)) return undefined;
    const data = reply.fields.bytes();
    // Taking an empty reply for the end would cut the file short, and asking again might never end.
    if (data.length === 0 || data.length > length)
      throw new ProtocolError(`read ${quoted(this.label(path))}: the server sent ${data.length} bytes for ${length}`);
    return data;
  }

  async write({ id, path }: Handle, offset: number, pieces: readonly Buffer[]): Promise<void> {
    const fill: Fill = (f) => f.string(id).uint64(offset).uint32(totalLength(pieces));
    this.check(await this.exchange.request(Packet.WRITE, fill, pieces), 'write', path, Packet.STATUS);
  }

  async stat(path: string): Promise<Attributes> {
    return (await this.call('stat', path, Packet.STAT, (f) => f.string(path), Packet.ATTRS)).attributes();
  }

  async lstat(path: string): Promise<Attributes> {
    return (await this.call('stat', path, Packet.LSTAT, (f) => f.string(path), Packet.ATTRS)).attributes();
  }

  async fstat({ id, path }: Handle): Promise<Attributes> {
    return (await this.call('stat', path, Packet.FSTAT, (f) => f.string(id), Packet.ATTRS)).attributes();
  }

  async setstat(path: string, attributes: Attributes): Promise<void> {
    await this.call('set attributes of', path, Packet.SETSTAT, (f) => f.string(path).attributes(attributes));
  }

  async fsetstat({ id, path }: Handle, attributes: Attributes): Promise<void> {
    await this.call('set attributes of', path, Packet.FSETSTAT, (f) => f.string(id).attributes(attributes));
  }

  async lsetstat(path: string, attributes: Attributes): Promise<void> {
    await this.extended('set attributes of', path, 'lsetstat', (f) => f.string(path).attributes(attributes));
  }

  /** A folder's entries in batches, with "." and ".." and unchecked names. Many requests, more at once as it goes. */
  async *list(path: string): AsyncGenerator<DirectoryEntry[]> {
    const handle = toHandle(await this.call('list', path, Packet.OPENDIR, (f) => f.string(path), Packet.HANDLE), path);
    let total = 0;
    try {
      for (let width = 4, ended = false; !ended; width = Math.min(width * 4, MOST_LISTINGS_IN_FLIGHT)) {
        const requests = Array.from({ length: width }, () =>
          this.exchange.request(Packet.READDIR, (f) => f.string(handle.id)),
        );
        for (const reply of await Promise.all(requests)) {
          // What a server answers past the end is its own affair, unless it is more names.
          if (ended && reply.type !== Packet.NAME) continue;
          const count = this.atEnd(reply, 'list', path, Packet.NAME) ? 0 : reply.fields.uint32();
          total += count;
          if (total > MOST_ENTRIES)
            throw new FileError('list', this.label(path), 'it has more than ten million entries');
          if (count === 0) ended = true;
          else yield readNames(reply.fields, count);
        }
      }
    } finally {
      this.close(handle).catch(ignore);
    }
  }

  async remove(path: string): Promise<void> {
    await this.call('remove', path, Packet.REMOVE, (f) => f.string(path));
  }

  async mkdir(path: string, attributes: Attributes = {}): Promise<void> {
    await this.call('make folder', path, Packet.MKDIR, (f) => f.string(path).attributes(attributes));
  }

  async rmdir(path: string): Promise<void> {
    await this.call('remove folder', path, Packet.RMDIR, (f) => f.string(path));
  }

  /** The protocol's own rename, which refuses to replace a file. */
  async rename(from: string, to: string): Promise<void> {
    await this.call('rename', from, Packet.RENAME, (f) => f.string(from).string(to));
  }

  async posixRename(from: string, to: string): Promise<void> {
    await this.extended('rename', from, 'posixRename', (f) => f.string(from).string(to));
  }

  async realpath(path: string): Promise<string> {
    return firstName(await this.call('resolve', path, Packet.REALPATH, (f) => f.string(path), Packet.NAME));
  }

  /** realpath that also understands `~` and `~user`. */
  async expandPath(path: string): Promise<string> {
    return firstName(await this.extended('expand', path, 'expandPath', (f) => f.string(path), Packet.NAME));
  }

  async readlink(path: string): Promise<string> {
    return firstName(await this.call('read link', path, Packet.READLINK, (f) => f.string(path), Packet.NAME));
  }

  async symlink(target: string, path: string): Promise<void> {
    // OpenSSH reads the two paths in the opposite order to the draft (PROTOCOL, 4.1), and other servers follow it.
    await this.call('make link', path, Packet.SYMLINK, (f) => f.string(target).string(path));
  }

  async hardlink(existing: string, path: string): Promise<void> {
    await this.extended('make link', path, 'hardlink', (f) => f.string(existing).string(path));
  }

  async fsync({ id, path }: Handle): Promise<void> {
    await this.extended('sync', path, 'fsync', (f) => f.string(id));
  }

  /** Copies a range to the same offset of another file, on the server. A length of 0 means up to the end. */
  async copyData(from: Handle, to: Handle, offset: number, length: number): Promise<void> {
    await this.extended('copy to', to.path, 'copyData', (f) =>
      f.string(from.id).uint64(offset).uint64(length).string(to.id).uint64(offset),
    );
  }

  async statvfs(path: string): Promise<DiskSpace> {
    const fields = await this.extended('measure', path, 'statvfs', (f) => f.string(path), Packet.EXTENDED_REPLY);
    const blockSize = fields.uint64();
    const unit = fields.uint64() || blockSize;
    return {
      totalBytes: fields.uint64() * unit,
      freeBytes: fields.uint64() * unit,
      availableBytes: fields.uint64() * unit,
      totalInodes: fields.uint64(),
      freeInodes: fields.uint64(),
      availableInodes: fields.uint64(),
    };
  }

  /** Names in the order of the ids; an unknown id has an empty one. */
  async namesById(uids: number[], gids: number[]): Promise<{ users: string[]; groups: string[] }> {
    const fill: Fill = (f) => {
      for (const ids of [uids, gids]) ids.reduce((list, id) => list.uint32(id), f.uint32(ids.length * 4));
    };
    const fields = await this.extended('look up owners on', '', 'namesById', fill, Packet.EXTENDED_REPLY);
    const [users, groups] = [new FieldReader(fields.bytes()), new FieldReader(fields.bytes())];
    return { users: uids.map(() => users.string()), groups: gids.map(() => groups.string()) };
  }

  private async learnLimits(): Promise<void> {
    const fields = await this.extended('ask the limits of', '', 'limits', ignore, Packet.EXTENDED_REPLY);
    fields.uint64();
    // Zero means that the server sets no limit (PROTOCOL, 4.8).
    this.limits = {
      readSize: fields.uint64() || Infinity,
      writeSize: fields.uint64() || Infinity,
      openHandles: fields.uint64() || Infinity,
    };
  }

  private async call(
    operation: string,
    path: string,
    type: number,
    fill: Fill,
    expected: number = Packet.STATUS,
  ): Promise<FieldReader> {
    return this.check(await this.exchange.request(type, fill), operation, path, expected);
  }

  private async extended(
    operation: string,
    path: string,
    name: keyof typeof Extension,
    fill: Fill,
    expected?: number,
  ): Promise<FieldReader> {
    if (!this.supports(name))
      throw new SftpError(operation, this.label(path), Status.OP_UNSUPPORTED, `it lacks ${Extension[name]}`);
    return this.call(operation, path, Packet.EXTENDED, (f) => fill(f.string(Extension[name])), expected);
  }

  private check(reply: Reply, operation: string, path: string, expected: number): FieldReader {
    if (this.atEnd(reply, operation, path, expected)) throw new SftpError(operation, this.label(path), Status.EOF);
    return reply.fields;
  }

  /** Whether the reply is "end of file". Throws if it is neither that nor what was expected. */
  private atEnd({ type, fields }: Reply, operation: string, path: string, expected: number): boolean {
    if (type === Packet.STATUS) {
      const status = fields.uint32();
      if (status === Status.EOF) return true;
      if (status !== Status.OK)
        throw new SftpError(operation, this.label(path), status, fields.remaining ? fields.string() : '');
    }
    if (type === expected) return false;
    throw new ProtocolError(`${operation} ${quoted(this.label(path))}: the server answered with packet type ${type}`);
  }

  private label(path: string): string {
    return `${this.host}:${path}`;
  }
}

function toHandle(fields: FieldReader, path: string): Handle {
  // A copy, so that a handle does not keep a whole network buffer alive.
  return { id: Buffer.from(fields.bytes()), path };
}

function readNames(fields: FieldReader, count: number): DirectoryEntry[] {
  const entries: DirectoryEntry[] = [];
  while (entries.length < count) {
    entries.push({ name: fields.string(), longName: fields.string(), attributes: fields.attributes() });
  }
  return entries;
}

function firstName(fields: FieldReader): string {
  if (fields.uint32() === 0) throw new ProtocolError('the server answered with no name');
  return fields.string();
}
