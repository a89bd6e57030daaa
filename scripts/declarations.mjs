// Writes the library's .d.ts files: node scripts/declarations.mjs [FOLDER], by default dist/types.
// It is apart from build.mjs because it runs the type checker, which tests and benchmarks need not wait for.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const [target = join(root, 'dist/types')] = process.argv.slice(2);
const emitted = mkdtempSync(join(tmpdir(), 'tsh-types-'));

try {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const project = join(root, 'scripts/tsconfig.declarations.json');
  execFileSync(process.execPath, [tsc, '--project', project, '--outDir', emitted], { stdio: ['ignore', 2, 2] });
  // tsc describes every module that the library runs. Only those that its types refer to are shipped.
  const needed = new Set(['index.d.ts']);
  for (const file of needed) {
    cpSync(join(emitted, file), join(target, file));
    const imports = readFileSync(join(emitted, file), 'utf8').matchAll(/(?:from |import[ (])['"](\..+?)\.js['"]/g);
    for (const [, path] of imports) needed.add(join(dirname(file), `${path}.d.ts`));
  }
} finally {
  rmSync(emitted, { recursive: true, force: true });
}
