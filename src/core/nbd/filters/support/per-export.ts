import { ignore } from '../../../base/async.js';
import { quoted } from '../../../base/text.js';
import { DiskError, type Layer } from '../../device.js';
import type { Below, ClientContext } from '../../plugin.js';

// Clients choose the names, and many plugins take any.
const MAX_EXPORTS = 256;

/** What the clients of one export share in a filter. Two exports may be two disks, so they share nothing. */
export class PerExport<T> {
  private readonly entries = new Map<string, { value: Promise<T>; users: number }>();

  /** Makes the value for the first client that asks. If that fails, perhaps as it has left, the next one tries. */
  async get(key: string, make: () => Promise<T>): Promise<T> {
    const entry = this.entries.get(key);
    if (entry) {
      entry.users++;
      return entry.value.catch(() => this.get(key, make));
    }
    if (this.entries.size >= MAX_EXPORTS)
      throw new DiskError('ENOMEM', `a filter keeps data for at most ${MAX_EXPORTS} export names`);
    const value = make();
    value.catch(() => this.entries.delete(key));
    this.entries.set(key, { value, users: 1 });
    return value;
  }

  /** For a value that should last only while it has clients: undoes one `get`. */
  release(key: string): void {
    const entry = this.entries.get(key);
    if (entry && --entry.users === 0) this.entries.delete(key);
  }

  async closeEach(close: (value: T) => Promise<unknown>): Promise<void> {
    for (const { value } of this.entries.values()) await value.then(close, ignore);
  }
}

/** For what is only worked out from a disk. A plugin may show a client with TLS another disk than one without. */
export function contentKey(next: Layer, { exportName, tls }: ClientContext): string {
  return `${tls} ${next.size} ${exportName}`;
}

/** For what holds writes, which every client of the export must see. */
export async function sharedBy<T extends { size: number }>(
  all: PerExport<T>,
  { below, next, client }: { below: Below; next: Layer; client: ClientContext },
  make: () => Promise<T>,
): Promise<T> {
  const name = client.exportName || (await below.defaultExport());
  const shared = await all.get(name, make);
  if (shared.size === next.size) return shared;
  throw new DiskError('EIO', `the size of the export ${quoted(name)} changed from ${shared.size} to ${next.size}`);
}
