import picomatch from 'picomatch';

/** Whether to leave out the entry at `path` below the source called `name`. An empty path is that source itself. */
export type Exclusions = (name: string, path: string, isFolder: boolean) => boolean;

/**
 * As in rsync: a pattern matches the end of a path, in which the source's own name counts, and a last "/" means
 * folders only. With a leading "/" it matches all of the path below the source.
 */
export function compileExclusions(patterns: string[] = []): Exclusions {
  const rules = patterns.map((pattern): Exclusions => {
    const body = pattern.replace(/^\/+|\/+$/g, '').replace(/(?<!\\)[()|+]/g, '\\$&');
    const tied = pattern.startsWith('/');
    const matches = picomatch((tied ? body : `**/${body}`) || '/', { dot: true, nonegate: true, noextglob: true });
    return (name, path, isFolder) => {
      if (!isFolder && pattern.endsWith('/')) return false;
      if (tied) return matches(path || (isFolder ? '' : name));
      return matches(name === '.' ? path : path ? `${name}/${path}` : name);
    };
  });
  return (name, path, isFolder) => rules.some((excludes) => excludes(name, path, isFolder));
}
