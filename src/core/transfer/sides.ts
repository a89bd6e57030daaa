import { quoted } from '../base/text.js';
import { NoSftpError, type SftpConnection } from '../files/carrier.js';
import type { FileSystem } from '../files/file-system.js';
import { localFiles } from '../files/local.js';
import type { SftpHost } from '../files/pool.js';
import { RemoteFileSystem } from '../files/remote.js';
import type { Run } from './run.js';

export interface SideOptions {
  /** By default SFTP, and SCP where the server has no SFTP. */
  protocol?: 'sftp' | 'scp';
  /** Tries in a row to get a lost connection back. */
  retries?: number;
}

/** A host that is spoken to in the SCP protocol. */
export interface ScpSide {
  files?: undefined;
  name: string;
  connection: SftpConnection;
}

export type Side = { files: FileSystem } | ScpSide;

/** Logs in once to each host of a copy, and out when it ends. */
export class Sides {
  private readonly opened = new Map<string, Side>();

  constructor(
    private readonly run: Run,
    private readonly options: SideOptions,
  ) {}

  async open(host: SftpHost | undefined): Promise<Side> {
    if (!host) return { files: localFiles };
    // Two names with one address may still be two machines, each behind a proxy of its own.
    const key = `${host.name} ${host.id}`;
    const side = this.opened.get(key) ?? (await this.logIn(host));
    this.opened.set(key, side);
    return side;
  }

  private async logIn(host: SftpHost): Promise<Side> {
    const { run } = this;
    const { protocol, retries } = this.options;
    const connection = await host.connect({ signal: run.signal });
    run.atEnd(() => connection.close());
    if (protocol === 'scp') return { name: host.name, connection };
    try {
      const files = await RemoteFileSystem.over(connection, host, {
        retries,
        tuning: run.options.tuning,
        signal: run.signal,
      });
      run.atEnd(() => files.close());
      return { files };
    } catch (error) {
      if (!(error instanceof NoSftpError) || protocol === 'sftp') throw error;
      run.warn(`${quoted(host.name)} has no SFTP, so the older SCP protocol is used`);
      return { name: host.name, connection };
    }
  }
}
