// Builds tsh, then runs a TypeScript program of the project's own: node scripts/run.mjs FILE [ARGUMENT...]
import { basename, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

await import('./build.mjs');
const [entry] = process.argv.splice(2, 1);
const outfile = resolve('.cache', `${basename(entry, '.ts')}.mjs`);
await build({ entryPoints: [entry], outfile, bundle: true, packages: 'external', platform: 'node', format: 'esm' });
await import(pathToFileURL(outfile).href);
