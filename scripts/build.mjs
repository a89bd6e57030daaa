// Bundles src/ into dist/. Each dynamic import becomes a chunk, so a command loads only what it uses.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { groupedChunks } from './chunks.mjs';
import { licenceNotices } from './licences.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));
const { version } = JSON.parse(readFileSync(`${root}package.json`, 'utf8'));

const replacements = {
  // Ink draws nothing, prompts included, when CI is set; tsh decides by whether there is a terminal.
  'is-in-ci': 'export default false',
  'react-devtools-core': 'export default {}',
  // Importing it reads every property, and reading stdin makes a pipe non-blocking for all who share it.
  'node:process': 'export default process; export const { cwd, env } = process',
};

// Its Unicode tables take 30 ms to load, and most runs measure no text that needs them. A require() runs when reached.
const LAZY_STRING_WIDTH = "export default (text) => require('string-width').default(text)";

// Bundled CommonJS packages still call require() for Node's own modules.
const REQUIRE =
  "import{createRequire as __require_from}from'node:module';const require=__require_from(import.meta.url);";

const patches = {
  // These two read it too, for a default that tsh does not use.
  'Cli.mjs': ['stdin: process.stdin,', ''],
  'render.js': ['stdin: process.stdin,', ''],
  // Ink remembers every text that it has measured or wrapped, so a view that runs for days would fill the memory.
  'measure-text.js': ['cache.set(', 'if (cache.size >= 256) cache.clear(); cache.set('],
  'wrap-text.js': ['cache[cacheKey] = wrappedText;', ''],
};

function patched(path) {
  const [before, after] = patches[basename(path)];
  const source = readFileSync(path, 'utf8');
  if (!source.includes(before)) throw new Error(`${path} has changed: see whether it still needs its patch`);
  return source.replace(before, after);
}

const options = {
  metafile: true,
  write: false,
  absWorkingDir: root,
  entryPoints: {
    main: 'src/main.ts',
    index: 'src/index.ts',
    'demo-server': 'src/core/demo/server-process.ts',
  },
  outdir: 'dist',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  minifyWhitespace: true,
  minifySyntax: true,
  // Its CommonJS build brings a validator, typanion, that tsh does not use.
  alias: { clipanion: 'clipanion/lib/advanced/index.mjs' },
  external: ['esbuild', 'koffi', 'pkcs11js', 'cpu-features'],
  define: { 'process.env.NODE_ENV': '"production"', TSH_VERSION: JSON.stringify(version), __dirname: '"."' },
  // Such a literal is compiled as soon as its chunk is parsed, but a call of RegExp only when it is reached.
  supported: { 'regexp-set-notation': false },
  logLevel: 'warning',
  plugins: [
    {
      name: 'replacements',
      setup(bundler) {
        const filter = new RegExp(`^(${Object.keys(replacements).join('|')})$`);
        bundler.onResolve({ filter }, ({ path }) => ({ path, namespace: 'replaced' }));
        // ssh2's optional binding saves a third of a copy's CPU time. It aborts in a worker thread: keep ssh2 out of those.
        bundler.onResolve({ filter: /sshcrypto\.node$/ }, ({ path }) => ({
          path: posix.join('ssh2/lib/protocol', path),
          external: true,
        }));
        bundler.onResolve({ filter: /^string-width$/ }, ({ path, importer }) =>
          importer.endsWith('parts/width.ts') ? { path, namespace: 'lazy' } : undefined,
        );
        bundler.onLoad({ filter: /./, namespace: 'lazy' }, () => ({ contents: LAZY_STRING_WIDTH, resolveDir: root }));
        bundler.onLoad({ filter, namespace: 'replaced' }, ({ path }) => ({ contents: replacements[path] }));
        bundler.onLoad({ filter: /ink.build.(measure-text|wrap-text|render)\.js$|advanced.Cli\.mjs$/ }, ({ path }) => ({
          contents: patched(path),
        }));
      },
    },
  ],
};

const { metafile } = await build(options);
const { outputFiles } = await build({
  ...options,
  plugins: [...options.plugins, groupedChunks(root, metafile.inputs)],
});
rmSync(`${root}dist`, { recursive: true, force: true });
mkdirSync(`${root}dist`);
for (const { path, text } of outputFiles) writeFileSync(path, /\brequire\b/.test(text) ? REQUIRE + text : text);
writeFileSync(`${root}dist/THIRD-PARTY-LICENSES.txt`, licenceNotices(root, Object.keys(metafile.inputs)));
