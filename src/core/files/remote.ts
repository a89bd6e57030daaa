import { ignore } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { totalLength } from '../base/bytes.js';
import { quoted } from '../base/text.js';
import type { Attributes, DirectoryEntry, DiskSpace } from '../sftp/attributes.js';
import type { SftpClient } from '../sftp/client.js';
import { FileError } from '../sftp/errors.js';
import { OpenFlag } from '../sftp/protocol.js';
import type { Lane, SftpConnection } from './carrier.js';
import type { Abilities, FileSystem, ModeAndTimes, OpenOptions, SmallFile } from './file-system.js';
import type { Tuning } from './link.js';
import { isPlainName, joinPath } from './paths.js';
import { Pool, type PoolOptions, type SftpHost } from './pool.js';
import { remoteChecksum } from './remote-checksum.js';
import { RemoteFile } from './remote-file.js';
import { retrying } from './retry.js';
import { Scheduler } from './scheduler.js';

export interface RemoteOptions extends PoolOptions {
  tuning?: Tuning;
  /** Stops the first login. Afterwards, close() stops everything. */
  signal?: AbortSignal;
}

const FILES_WHILE_WIDENING = 192;

/** A server's files, over as many SFTP sessions and connections as help. */
export class RemoteFileSystem implements FileSystem {
  readonly id: string;
  readonly scheduler: Scheduler;
  private readonly checksums = new Budget(() => 2);
  private hasShell = true;

  private constructor(
    readonly pool: Pool,
    tuning: Tuning,
  ) {
    this.id = pool.host.id;
    this.scheduler = new Scheduler(pool, tuning);
  }

  static async connect(host: SftpHost, options: RemoteOptions = {}): Promise<RemoteFileSystem> {
    const connection = await host.connect({ signal: options.signal });
    return RemoteFileSystem.over(connection, host, options).catch((error: unknown) => {
      connection.close();
      throw error;
    });
  }

  /** Takes over a connection to `host`. If this fails, as with a NoSftpError, it is still the caller's. */
  static async over(
    connection: SftpConnection,
    host: SftpHost,
    options: RemoteOptions = {},
  ): Promise<RemoteFileSystem> {
    const files = new RemoteFileSystem(new Pool(host, options), options.tuning ?? {});
    await files.pool.start(connection, options.tuning?.connections ?? 1, options.signal);
    files.first = (await files.lane()).client;
    return files;
  }

  /** What the server said of itself holds for all its sessions. */
  private first!: SftpClient;
  private knownAbilities?: Abilities;

  get abilities(): Abilities {
    const { first } = this;
    this.knownAbilities ??= {
      replace: first.supports('posixRename'),
      // No server says whether it takes writes out of order, but one that can fsync has real files.
      randomWrites: first.supports('fsync') || first.supports('limits'),
      sync: first.supports('fsync'),
      copyWithin: first.supports('copyData'),
    };
    return this.knownAbilities;
  }

  get requestSize(): number {
    return this.scheduler.requestSize;
  }

  get capacity(): number {
    return this.scheduler.capacity;
  }

  /** Leaves handles for listings, and for a copy that has both its ends here. */
  get mostOpenFiles(): number {
    return Math.max(1, Math.floor(this.first.limits.openHandles * 0.45));
  }

  /** A session for requests that this interface lacks. Waits for a lost connection to come back. */
  async client(): Promise<SftpClient> {
    return (await this.lane()).client;
  }

  close(): void {
    this.pool.close();
  }

  label(path: string): string {
    return `${this.pool.host.name}:${path}`;
  }

  stat(path: string): Promise<Attributes> {
    return this.repeatable((client) => client.stat(path));
  }

  lstat(path: string): Promise<Attributes> {
    return this.repeatable((client) => client.lstat(path));
  }

  async *list(path: string): AsyncIterable<DirectoryEntry[]> {
    for await (const batch of (await this.client()).list(path)) {
      const entries = batch.filter(({ name }) => name !== '.' && name !== '..');
      const stray = entries.find(({ name }) => !isPlainName(name));
      if (stray) throw new FileError('list', this.label(path), `the server sent the unsafe name ${quoted(stray.name)}`);
      yield entries;
    }
  }

  async open(path: string, options: OpenOptions): Promise<RemoteFile> {
    const spread = options.spread && (options.access === 'read' || this.abilities.randomWrites);
    // A file stays on the session that opened it, so those about to start must be left their share.
    const quietest = this.leastBusyLane();
    if (quietest && quietest.openFiles >= FILES_WHILE_WIDENING) await quietest.carrier.widening;
    // No await between choosing a lane and counting the file on it, or a burst of opens would all choose one.
    const lane = this.leastBusyLane() ?? (await this.lane());
    return RemoteFile.open(this.pool, this.scheduler, lane, path, { ...options, spread });
  }

  async readSmall(path: string, length: number, signal?: AbortSignal): Promise<SmallFile> {
    const file = await this.open(path, { access: 'read' });
    const [data, attributes] = await file.closeAfter(length, signal, (client, handle) =>
      Promise.all([client.readOnce(handle, 0, length), client.fstat(handle)]),
    );
    return { data: data ? [data] : [], attributes };
  }

  async createSmall(
    path: string,
    mode: number,
    data: Buffer[],
    settings?: ModeAndTimes,
    signal?: AbortSignal,
  ): Promise<Attributes> {
    const file = await this.open(path, { access: 'write', create: 'new', mode });
    const [, , attributes] = await file.closeAfter(totalLength(data), signal, (client, handle) =>
      Promise.all([
        data.length > 0 && client.write(handle, 0, data),
        settings && client.fsetstat(handle, settings),
        client.fstat(handle),
      ]),
    );
    return attributes;
  }

  setAttributes(path: string, attributes: Attributes): Promise<void> {
    return this.repeatable((client) => client.setstat(path, attributes));
  }

  async mkdir(path: string, mode: number): Promise<void> {
    return (await this.client()).mkdir(path, { mode });
  }

  async rmdir(path: string): Promise<void> {
    return (await this.client()).rmdir(path);
  }

  async remove(path: string): Promise<void> {
    return (await this.client()).remove(path);
  }

  async rename(from: string, to: string): Promise<void> {
    const client = await this.client();
    return client.supports('posixRename') ? client.posixRename(from, to) : client.rename(from, to);
  }

  realpath(path: string): Promise<string> {
    return this.repeatable((client) => client.realpath(path));
  }

  readlink(path: string): Promise<string> {
    return this.repeatable((client) => client.readlink(path));
  }

  async symlink(target: string, path: string): Promise<void> {
    return (await this.client()).symlink(target, path);
  }

  space(path: string): Promise<DiskSpace> {
    return this.repeatable((client) => client.statvfs(path));
  }

  /** Resolves `~` and `~user` at the start of a path. As in scp, a relative path already starts at home. */
  async expandHome(path: string): Promise<string> {
    const [, user, rest = ''] = /^~([^/]*)\/*(.*)$/s.exec(path) ?? [];
    if (user === undefined) return path || '.';
    return user === '' ? rest || '.' : joinPath(await this.repeatable((client) => client.expandPath(`~${user}`)), rest);
  }

  checksum(path: string, length: number): Promise<string | undefined> {
    return this.checksums.run(async () => {
      if (!this.hasShell) return undefined;
      // A shell need not start in the folder that SFTP does.
      const absolute = path.startsWith('/') ? path : await this.realpath(path);
      const sum = await retrying(async () => remoteChecksum((await this.lane()).carrier.connection, absolute, length));
      this.hasShell = sum !== undefined;
      return sum;
    });
  }

  copyWithin(from: string, to: string, offset: number, length: number): Promise<void> {
    return this.repeatable(async (client) => {
      const source = await client.open(from, OpenFlag.READ);
      try {
        const target = await client.open(to, OpenFlag.WRITE);
        await Promise.all([client.copyData(source, target, offset, length), client.close(target)]);
      } finally {
        client.close(source).catch(ignore);
      }
    });
  }

  private repeatable<T>(request: (client: SftpClient) => Promise<T>): Promise<T> {
    return retrying(async () => request(await this.client()));
  }

  private async lane(): Promise<Lane> {
    for (;;) {
      const lane = this.leastBusyLane();
      if (lane) return lane;
      await this.pool.ready();
    }
  }

  private leastBusyLane(): Lane | undefined {
    let best: Lane | undefined;
    for (const lane of this.pool.lanes()) if (!best || busyness(lane) < busyness(best)) best = lane;
    return best;
  }
}

function busyness({ openFiles, client }: Lane): number {
  return openFiles + client.requestsInFlight;
}
