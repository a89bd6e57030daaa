import { allEnded, ignore } from '../../../base/async.js';
import { MiB, totalLength } from '../../../base/bytes.js';
import { ConnectionLostError, describeCause } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { formatCount } from '../../../base/units.js';
import type { OpenFile } from '../../../files/file-system.js';
import { SHORT_LINK_MS } from '../../../files/growth.js';
import type { RemoteFileSystem } from '../../../files/remote.js';
import { retrying } from '../../../files/retry.js';
import { type BlockDevice, DiskError } from '../../device.js';
import type { Log } from '../../plugin.js';
import { type ImageOptions, type OpenImage, openImage } from './remote-image.js';
import { Unflushed } from './unflushed.js';

/** On a long link, where drops are likely and the link is slower than the disk, an fsync starts by itself here. */
const CHECKPOINT_BYTES = 8 * MiB;

export interface RemoteDiskOptions extends ImageOptions {
  log: Log;
  /** From 1, each open and fsync goes to the debug log; from 3, each read and write too. */
  traceLevel: number;
}

/** The file as it is open between two drops. */
interface Opening extends OpenImage {
  underWay: Set<Promise<unknown>>;
  lost?: boolean;
}

/** One remote file that all clients share. It is open while any of them is there, and outlives a lost connection. */
export class RemoteDisk {
  private readonly unflushed = new Unflushed();
  private opening?: Opening;
  private reopening?: Promise<Opening>;
  private create: ImageOptions['create'];
  private written = false;
  private clients = 0;
  private flushes = 0;
  private stopped = false;
  /** How often acknowledged writes may have been lost, and how many of those times some client has heard of. */
  private losses = 0;
  private lossesReported = 0;
  private lossCause = '';

  constructor(
    private readonly files: RemoteFileSystem,
    private readonly path: string,
    private readonly options: RemoteDiskOptions,
  ) {
    this.create = options.create;
  }

  async attach(): Promise<BlockDevice> {
    this.clients++;
    const { size, writable } = await retrying(() => this.current()).catch((error) => {
      this.clients--;
      throw error;
    });
    let lossesSeen = this.lossesReported;
    // As with fsync(2), each client hears of a loss once.
    const flush = async (): Promise<void> => {
      const known = lossesSeen;
      await this.sync();
      if (known === this.losses) return;
      lossesSeen = this.lossesReported = this.losses;
      throw new DiskError('EIO', `writes to ${this.name} may be lost: ${this.lossCause}`);
    };
    return {
      size,
      multiConn: true,
      read: (buffer, offset) => this.read(buffer, offset),
      write: writable ? (data, offset) => this.write(data, offset) : undefined,
      flush: writable && this.files.abilities.sync ? flush : undefined,
      close: () => void this.detach(),
    };
  }

  stop(): void {
    this.stopped = true;
    this.files.close();
  }

  private get name(): string {
    return quoted(this.files.label(this.path));
  }

  private async read(buffer: Buffer, offset: number): Promise<void> {
    if (this.options.traceLevel >= 3) this.trace(`read ${buffer.length} bytes at ${offset}`);
    const pieces = await this.withFile((file) => file.read(offset, buffer.length));
    if (totalLength(pieces) < buffer.length) throw new DiskError('EIO', `${this.name} has become shorter`);
    let at = 0;
    for (const piece of pieces) at += piece.copy(buffer, at);
  }

  private async write(data: Buffer, offset: number): Promise<void> {
    if (this.options.traceLevel >= 3) this.trace(`write ${data.length} bytes at ${offset}`);
    const { unflushed, files } = this;
    this.written = true;
    await this.withFile(async (file) => {
      await file.write(offset, [data]);
      if (files.abilities.sync) unflushed.add({ offset, data }, this.flushes > 0);
    });
    const due = this.flushes === 0 && (unflushed.keptBytes >= CHECKPOINT_BYTES || !unflushed.complete);
    if (due && files.scheduler.status().rttMs >= SHORT_LINK_MS) void this.sync();
  }

  /** A failure counts as a loss, since after a failed fsync the next one succeeds without having written the data. */
  private async sync(): Promise<void> {
    this.flushes++;
    try {
      await this.withFile(async (file) => {
        const { latest } = this.unflushed;
        this.trace('fsync');
        await file.sync();
        this.unflushed.settle(latest);
      });
    } catch (error) {
      this.noteLoss(describeCause(error));
    } finally {
      this.flushes--;
    }
  }

  /** Nothing is kept past the last client: written again much later, it could undo what others have done since. */
  private async detach(): Promise<void> {
    if (--this.clients > 0) return;
    const { latest, any } = this.unflushed;
    if (any) await this.sync();
    if (this.clients > 0 || this.unflushed.latest > latest) return;
    this.unflushed.settle(latest);
    const { opening } = this;
    this.opening = undefined;
    this.written = false;
    await opening?.file.close().catch(ignore);
  }

  private withFile<T>(operation: (file: OpenFile) => Promise<T>): Promise<T> {
    return retrying(async () => {
      let opening = this.opening;
      while (!opening || opening.lost) opening = await this.current();
      const work = operation(opening.file);
      opening.underWay.add(work);
      try {
        return await work;
      } catch (error) {
        if (error instanceof ConnectionLostError) opening.lost = true;
        throw error;
      } finally {
        opening.underWay.delete(work);
      }
    });
  }

  private async current(): Promise<Opening> {
    if (this.opening && !this.opening.lost) return this.opening;
    this.reopening ??= this.open(this.opening).finally(() => {
      this.reopening = undefined;
    });
    return this.reopening;
  }

  private async open(before: Opening | undefined): Promise<Opening> {
    // A connection that has survived can still acknowledge writes, which must be known before older ones are repeated.
    await Promise.allSettled(before?.underWay ?? []);
    before?.file.close().catch(ignore);
    this.trace(this.create ? 'create' : 'open');
    const readonly = before ? !before.writable : this.options.readonly;
    const image = await openImage(this.files, this.path, { readonly, create: this.create });
    this.create = undefined;
    try {
      if (before) await this.restore(before, image);
    } catch (error) {
      image.file.close().catch(ignore);
      throw error;
    }
    this.opening = { ...image, underWay: new Set() };
    return this.opening;
  }

  /** Size and time are all that SFTP offers to tell whether the name still leads to the same file. */
  private async restore(before: OpenImage, now: OpenImage): Promise<void> {
    if (now.size !== before.size || now.writable !== before.writable || (!this.written && now.mtime !== before.mtime)) {
      throw new DiskError('EIO', `${this.name} was changed while the connection was down`);
    }
    if (!this.unflushed.complete) this.noteLoss('the connection dropped with more unflushed writes than are kept');
    this.unflushed.forgetDropped();
    const writes = this.unflushed.merged();
    this.trace(`repeat ${formatCount(writes.length, 'unflushed write')}`);
    await allEnded(writes.map(({ offset, data }) => now.file.write(offset, [data])));
  }

  private noteLoss(cause: string): void {
    this.losses++;
    this.lossCause = cause;
    if (!this.stopped) this.options.log.warn(`the next flush of ${this.name} will fail: ${cause}`);
  }

  private trace(text: string): void {
    if (this.options.traceLevel >= 1) this.options.log.debug(`ssh: ${this.name}: ${text}`);
  }
}
