// scp's rules for what its operands mean.
import { posix } from 'node:path';
import { ifRefused, type Place } from '../files/file-system.js';
import { glob } from '../files/glob.js';
import { joinPath } from '../files/paths.js';
import { RemoteFileSystem } from '../files/remote.js';
import { retrying } from '../files/retry.js';
import { hasWildcard, unescapeGlob } from '../files/wildcards.js';
import { kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import type { Journal } from './journal.js';
import type { Run } from './run.js';
import type { CopyPair } from './tree-copy.js';

const TARGET_RECORD = 'target';

export async function expandHome({ files, path }: Place): Promise<Place> {
  return { files, path: files instanceof RemoteFileSystem ? await files.expandHome(path) : path };
}

/** Expands `~` and patterns in remote sources. One that matches nothing stands for itself. */
export async function expandSources(run: Run, sources: Place[]): Promise<Place[]> {
  const expand = async (source: Place): Promise<Place[]> => {
    if (!(source.files instanceof RemoteFileSystem)) return [source];
    const { files, path } = await expandHome(source);
    const matches = await retrying(() => glob(files, path));
    if (matches.length > 0) return matches.map((match) => ({ files, path: match.path }));
    return [{ files, path: hasWildcard(path) ? path : unescapeGlob(path) }];
  };
  const expansions = sources.map((source) =>
    expand(source).catch((error: unknown) => void run.fail(source.files.label(source.path), error)),
  );
  return (await Promise.all(expansions)).flatMap((places) => places ?? []);
}

/** The name that a source gets inside a folder. "dir/." and the like stand for their contents. */
export function nameInFolder(path: string): string {
  const name = posix.basename(path);
  return name === '' || name === '..' ? '.' : name;
}

/** Gives each source its target path. `mustExist` is for a target that may not be made to hold several sources. */
export async function pairUp(
  run: Run,
  journal: Journal,
  sources: Place[],
  { files, path }: Place,
  mustExist: boolean,
): Promise<CopyPair[]> {
  if (sources.length === 0) return [];
  const existing = await files.stat(path).catch(ifRefused);
  const several = sources.length > 1 || mustExist;
  const [only] = several ? [] : sources;
  const fromFolder = async (): Promise<boolean> =>
    only !== undefined && kindOf(await only.files.stat(only.path)) === 'folder';
  // The folder may be one that an earlier run of this very copy made.
  const madeByUs = journal.recall(TARGET_RECORD)?.state === 'named' && (await fromFolder().catch(ifRefused));
  const named = (source: Place, target: string): CopyPair[] => {
    if (run.options.recursive) journal.record({ file: TARGET_RECORD, state: 'named' });
    return [{ source, target, absent: !existing }];
  };
  const isFolder = existing !== undefined && kindOf(existing) === 'folder' && !madeByUs;
  if (!isFolder && only && !path.endsWith('/')) return named(only, path);
  if (!isFolder) {
    const refusal = new FileError(
      'copy into',
      files.label(path),
      existing ? 'it is not a folder' : 'no such folder',
      existing ? 'ENOTDIR' : 'ENOENT',
    );
    if ((existing && !madeByUs) || mustExist) throw refusal;
    if (only) {
      if (!(await fromFolder())) throw refusal;
      return named(only, path.replace(/\/+$/, ''));
    }
    if (several && !run.options.dryRun) await retrying(() => files.mkdir(path, 0o777));
  }
  return sources.map((source) => ({
    source,
    target: nameInFolder(source.path) === '.' ? path : joinPath(path, nameInFolder(source.path)),
  }));
}
