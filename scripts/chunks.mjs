// esbuild makes a chunk for each set of entry points that share a module, so a command would load some seventy small
// files, at over half a millisecond each. Modules stay in one chunk if whoever imports one of them imports them all.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/**
 * A group is these modules of src/ and all that they import, less what an earlier group has. What other commands use
 * alone needs an earlier group of its own, or they load all of the later one.
 */
const GROUPS = [
  /^core\/base\/(?!version|bundle-module|file-digest)/,
  /^core\/ssh\/(destination|failures|patience)\.ts/,
  /^core\/ssh\/config\/files\.ts/,
  /^core\/ssh\/resolve\.ts/,
  /^core\/ssh\/login\/login\.ts/,
  /^core\/(files\/(local|remote|wildcards)|sftp\/attributes)\.ts/,
  /^core\/transfer\/copy\.ts/,
  /^tui\/parts\/(rate-meter|theme)\.ts/,
  /^commands\/support\/(command|run)\.ts/,
  /^commands\/support\/login-command\.ts/,
  /^(commands\/support\/(remote-path|transfer-command)|tui\/transfer\/report)\.ts/,
];

/** A plugin that keeps each group in one chunk. `inputs` is from the metafile of a build without it. */
export function groupedChunks(root, inputs) {
  const sources = Object.keys(inputs).filter((file) => file.startsWith('src/'));
  const importsOf = (file) =>
    inputs[file].imports.flatMap(({ kind, path }) =>
      kind !== 'dynamic-import' && path.startsWith('src/') ? path : [],
    );
  const added = new Map(sources.map((file) => [join(root, file), []]));
  const grouped = new Set();
  for (const pattern of GROUPS) {
    const heads = sources.filter((file) => pattern.test(file.slice('src/'.length)));
    if (heads.length === 0) throw new Error(`no module matches the group ${pattern}`);
    const members = new Set(heads);
    for (const file of members) for (const used of importsOf(file)) if (!grouped.has(used)) members.add(used);
    for (const file of members) grouped.add(file);
    // Only modules that the group does not itself reach gain imports, so no cycle arises.
    for (const file of sources)
      if (!grouped.has(file) && importsOf(file).some((used) => members.has(used)))
        added.get(join(root, file)).push(...heads);
  }
  return {
    name: 'grouped chunks',
    setup(bundler) {
      bundler.onLoad({ filter: /\.tsx?$/ }, ({ path }) => {
        const imports = (added.get(path) ?? []).map((head) => `import ${JSON.stringify(join(root, head))};`);
        if (imports.length === 0) return undefined;
        return { contents: readFileSync(path, 'utf8') + imports.join('\n'), loader: 'default' };
      });
    },
  };
}
