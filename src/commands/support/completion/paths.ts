import { accessSync, constants, readdirSync } from 'node:fs';
import { abortable, ignore, unlessThrown } from '../../../core/base/async.js';
import { fromBytes, nativePath } from '../../../core/base/bytes.js';
import type { FileSystem } from '../../../core/files/file-system.js';
import type { SftpHost } from '../../../core/files/pool.js';
import { type DirectoryEntry, kindOf } from '../../../core/sftp/attributes.js';
import { expandTilde } from '../../../core/ssh/config/tokens.js';
import { type Candidate, startingWith } from './candidates.js';

const MOST_NAMES = 10_000;

export async function localPaths(typed: string, env: NodeJS.ProcessEnv): Promise<Candidate[]> {
  const { localFiles } = await import('../../../core/files/local.js');
  // Only the names that match are worth a stat.
  async function* list(folder: string): AsyncIterable<DirectoryEntry[]> {
    yield readdirSync(nativePath(folder), 'buffer').map((name) => ({ name: fromBytes(name), attributes: {} }));
  }
  return pathsOn(
    { list, stat: (path) => localFiles.stat(path) },
    typed,
    async (folder) => expandTilde(folder, env) || '.',
  );
}

export async function remotePaths(typed: string, host: SftpHost, signal: AbortSignal): Promise<Candidate[]> {
  const { RemoteFileSystem } = await import('../../../core/files/remote.js');
  const files = await RemoteFileSystem.connect(host, { retries: 0, signal });
  const listing = pathsOn(files, typed, (folder) => files.expandHome(folder));
  return abortable(listing, signal).finally(() => files.close());
}

async function pathsOn(
  files: Pick<FileSystem, 'list' | 'stat'>,
  typed: string,
  locate: (folder: string) => Promise<string>,
): Promise<Candidate[]> {
  const start = typed.slice(typed.lastIndexOf('/') + 1);
  if (start === '..') return startingWith(start, ['../']);
  let found: DirectoryEntry[] = [];
  const folder = await locate(typed.slice(0, typed.length - start.length));
  for await (const batch of files.list(folder)) {
    found = found.concat(batch.filter(({ name }) => (start ? name.startsWith(start) : !name.startsWith('.'))));
    // Some of the names might share a beginning that the others lack, and the shell would insert it.
    if (found.length > MOST_NAMES) return [];
  }
  const marked = async ({ name, attributes }: DirectoryEntry): Promise<string> => {
    const unsure = ['link', 'unknown'].includes(kindOf(attributes));
    const target = unsure ? await files.stat(`${folder}/${name}`).catch(ignore) : attributes;
    return kindOf(target ?? {}) === 'folder' ? `${name}/` : name;
  };
  return startingWith(start, await Promise.all(found.map(marked)));
}

export function programsOnPath(typed: string, { PATH = '' }: NodeJS.ProcessEnv): Candidate[] {
  return PATH.split(':').flatMap((folder) =>
    startingWith(typed, unlessThrown(() => readdirSync(folder)) ?? []).filter(({ label }) =>
      unlessThrown(() => accessSync(`${folder}/${label}`, constants.X_OK) ?? true),
    ),
  );
}
