import { type Attributes, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { type FileSystem, ifRefused } from './file-system.js';
import { joinPath } from './paths.js';
import { expandBraces, hasWildcard, nameMatcher, unescapeGlob } from './wildcards.js';

const MOST_MATCHES = 1_000_000;

export interface GlobMatch {
  path: string;
  /** Of the entry itself, where a listing told them. */
  attributes?: Attributes;
}

/**
 * Expands `*`, `?`, `[...]` and `{a,b}` as glob(3) does, in sorted order. A backslash makes the next character
 * plain. A pattern with no wildcard is returned without being looked for; one that matches nothing gives nothing.
 */
export async function glob(files: FileSystem, pattern: string): Promise<GlobMatch[]> {
  const alternatives = await Promise.all(expandBraces(pattern).map((alternative) => expand(files, alternative)));
  return alternatives.flat();
}

async function expand(files: FileSystem, pattern: string): Promise<GlobMatch[]> {
  if (!hasWildcard(pattern)) return [{ path: unescapeGlob(pattern) }];
  const segments = pattern.split('/').filter(Boolean);
  let matches: GlobMatch[] = [{ path: pattern.startsWith('/') ? '/' : '' }];
  for (const segment of segments) {
    if (hasWildcard(segment)) {
      matches = (await Promise.all(matches.map((parent) => matchesIn(files, parent, segment)))).flat();
    } else {
      matches = matches.map(({ path }) => ({ path: join(path, unescapeGlob(segment)) }));
    }
  }
  const onlyFolders = pattern.endsWith('/');
  const checked = matches.map(async (match): Promise<GlobMatch[]> => {
    if (match.attributes && !onlyFolders) return [match];
    const attributes = await (onlyFolders ? files.stat(match.path) : files.lstat(match.path)).catch(ifRefused);
    if (!attributes || (onlyFolders && kindOf(attributes) !== 'folder')) return [];
    return [{ path: onlyFolders ? `${match.path}/` : match.path, attributes }];
  });
  return (await Promise.all(checked)).flat();
}

async function matchesIn(files: FileSystem, parent: GlobMatch, segment: string): Promise<GlobMatch[]> {
  if (parent.attributes && kindOf(parent.attributes) === 'file') return [];
  const matches = nameMatcher(segment);
  const hiddenToo = /^\\?\./.test(segment);
  const found: GlobMatch[] = [];
  try {
    for await (const batch of files.list(parent.path || '.')) {
      for (const { name, attributes } of batch) {
        if ((hiddenToo || !name.startsWith('.')) && matches(name))
          found.push({ path: join(parent.path, name), attributes });
      }
      if (found.length > MOST_MATCHES)
        throw new FileError('expand', files.label(segment), 'more than a million names match');
    }
  } catch (error) {
    // As in a shell, a folder that is missing or closed to us has no matches.
    if (!(error instanceof FileError && ['ENOENT', 'ENOTDIR', 'EACCES'].includes(error.code ?? ''))) throw error;
  }
  return found.sort((a, b) => (a.path < b.path ? -1 : 1));
}

/** Keeps a leading "./", as the shell does. */
function join(folder: string, name: string): string {
  return folder === '.' ? `./${name}` : joinPath(folder, name);
}
