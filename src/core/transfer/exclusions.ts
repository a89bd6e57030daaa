import picomatch from 'picomatch';

/** Whether to leave out the entry at this path, which starts below the folder being copied. */
export type Exclusions = (path: string, isFolder: boolean) => boolean;

/** As in rsync: a pattern matches the end of a path, or all of it with a leading "/"; a last "/" means folders only. */
export function compileExclusions(patterns: string[] = []): Exclusions {
  const rules = patterns.map((pattern) => {
    const body = pattern.replace(/^\/+|\/+$/g, '').replace(/(?<!\\)[()|+]/g, '\\$&');
    const glob = pattern.startsWith('/') ? body : `**/${body}`;
    return {
      foldersOnly: pattern.endsWith('/'),
      matches: picomatch(glob || '/', { dot: true, nonegate: true, noextglob: true }),
    };
  });
  return (path, isFolder) => rules.some(({ foldersOnly, matches }) => (isFolder || !foldersOnly) && matches(path));
}
