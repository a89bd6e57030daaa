import { posix } from 'node:path';
import { ConnectionLostError, toError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Place } from '../files/file-system.js';
import { joinPath } from '../files/paths.js';
import type { ScpEntry } from '../scp/entry.js';
import type { ScpSender } from '../scp/sender.js';
import { ScpError, ScpWarning } from '../scp/wire.js';
import { FileError } from '../sftp/errors.js';
import { nameInFolder } from './operands.js';
import type { Writer } from './pump.js';
import type { Run } from './run.js';
import { copyToStream } from './streams.js';
import { type Found, Walker } from './walk.js';

/** Sends files and trees in the SCP protocol, one entry at a time. */
export class ScpSend {
  private readonly walker: Walker;

  constructor(
    private readonly run: Run,
    private readonly sender: ScpSender,
    private readonly targetLabel: string,
    /** We are the far end, so the other side's user has to hear of our failures. */
    private readonly farEnd = false,
  ) {
    this.walker = new Walker(run);
  }

  async send(sources: Place[]): Promise<void> {
    this.run.progress.counting++;
    for (const place of sources) await this.attempt(place, () => this.walker.operand(place));
    this.run.progress.counting--;
  }

  private async attempt(place: Place, find: () => Promise<Found | undefined>): Promise<void> {
    this.run.signal.throwIfAborted();
    try {
      const found = await find();
      if (found) await (found.kind === 'folder' ? this.sendFolder(found) : this.sendFile(found));
    } catch (error) {
      if (error instanceof ScpError || error instanceof ConnectionLostError) throw error;
      this.run.fail(place.files.label(place.path), error);
      if (this.farEnd && !(error instanceof ScpWarning)) await this.sender.warn(toError(error).message);
    }
  }

  private async sendFolder(folder: Found): Promise<void> {
    // The protocol has no name for "dir/.", which stands for the contents.
    const named = nameInFolder(folder.path) !== '.';
    if (named) await this.sender.announce(this.entryFor(folder));
    await this.attempt(folder, async () => {
      await this.walker.list(folder, async (entries) => {
        for (const entry of entries) {
          const path = joinPath(folder.path, entry.name);
          await this.attempt({ files: folder.files, path }, () => this.walker.entry(folder, path, entry));
        }
      });
      return undefined;
    });
    if (named) await this.sender.leaveFolder();
  }

  private async sendFile(source: Found): Promise<void> {
    const { run, sender } = this;
    const entry = this.entryFor(source);
    const label = source.files.label(source.path);
    let announced = false;
    const incomplete = (): string | undefined =>
      announced
        ? `The SCP protocol writes in place, so ${quoted(entry.name)} in ${quoted(this.targetLabel)} is incomplete.`
        : undefined;
    const open = async (): Promise<Writer> => {
      await sender.announce(entry);
      announced = true;
      return { write: (_offset, pieces) => sender.write(pieces) };
    };
    run.progress.found(entry.size);
    run.leftBehind.add(incomplete);
    const shown = run.progress.begin(source.relative || entry.name, entry.size);
    try {
      const size = await copyToStream(run, source, open, shown, entry.size);
      if (size < entry.size) throw new FileError('copy', label, 'it shrank while it was being copied');
      await sender.endFile();
    } catch (error) {
      if (error instanceof FileError && announced) await sender.endFile(error.message);
      if (!(error instanceof FileError || error instanceof ScpWarning)) throw error;
      error.hint ??= incomplete();
      run.leftBehind.delete(incomplete);
      throw error;
    } finally {
      run.progress.end(shown);
    }
    run.leftBehind.delete(incomplete);
    run.copied(label, this.targetLabel, entry.size);
  }

  private entryFor({ kind, path, attributes: { mode = 0o666, size = 0, atime, mtime } }: Found): ScpEntry {
    const times = this.run.options.preserve && mtime !== undefined ? { atime: atime ?? mtime, mtime } : undefined;
    const isFolder = kind === 'folder';
    return { kind: isFolder ? 'folder' : 'file', name: posix.basename(path), mode, size: isFolder ? 0 : size, times };
  }
}
