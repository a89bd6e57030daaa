import { randomUUID } from 'node:crypto';
import { accessSync, closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { nativePath } from '../../../base/bytes.js';
import { describeCause, errorCode, TshError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { DiskError } from '../../device.js';
import type { ServerContext } from '../../plugin.js';

/** Where large temporary files go. /tmp is often in memory, so the default is nbdkit's. */
export function temporaryFolder({ env }: ServerContext): string {
  const folder = env.TMPDIR || '/var/tmp';
  try {
    accessSync(nativePath(folder), constants.W_OK | constants.X_OK);
    return folder;
  } catch (error) {
    throw new TshError(`keep a temporary file in ${quoted(folder)}: ${describeCause(error)}`, {
      hint: 'Set TMPDIR to a folder with enough room.',
    });
  }
}

/** A private file with no name, so that nothing is left behind however the server ends. */
export class TemporaryFile {
  private constructor(
    private readonly handle: FileHandle,
    private readonly folder: string,
  ) {}

  static async create(folder: string): Promise<TemporaryFile> {
    const path = nativePath(join(folder, `tsh-${randomUUID()}`));
    const handle = await open(path, 'wx+', 0o600).catch((error) => failed('create', folder, error));
    await unlink(path);
    return new TemporaryFile(handle, folder);
  }

  /** What was never written reads as zeros. */
  async read(buffer: Buffer, offset: number): Promise<void> {
    for (let done = 0; done < buffer.length; ) {
      const { bytesRead } = await this.handle
        .read(buffer, done, buffer.length - done, offset + done)
        .catch((error) => failed('read', this.folder, error));
      if (bytesRead === 0) return void buffer.fill(0, done);
      done += bytesRead;
    }
  }

  async write(data: Buffer, offset: number): Promise<void> {
    for (let done = 0; done < data.length; ) {
      const { bytesWritten } = await this.handle
        .write(data, done, data.length - done, offset + done)
        .catch((error) => failed('write', this.folder, error));
      done += bytesWritten;
    }
  }

  close(): Promise<void> {
    return this.handle.close();
  }
}

function failed(operation: string, folder: string, error: unknown): never {
  const message = `${operation} a temporary file in ${quoted(folder)}: ${describeCause(error)}`;
  throw new DiskError(errorCode(error) ?? 'EIO', message);
}

export interface ReportFile {
  /** Never throws: a full disk under a report must not fail the clients. The first failure is logged. */
  write(text: string): void;
  close(): void;
}

export function openReport(path: string, append: boolean, { log }: ServerContext): ReportFile {
  let fd: number;
  let told = false;
  try {
    fd = openSync(nativePath(path), append ? 'a' : 'w');
  } catch (error) {
    throw new TshError(`open ${quoted(path)}: ${describeCause(error)}`);
  }
  return {
    write(text) {
      try {
        writeFileSync(fd, text);
      } catch (error) {
        if (!told) log.error(`write ${quoted(path)}: ${describeCause(error)}`);
        told = true;
      }
    },
    close: () => closeSync(fd),
  };
}
