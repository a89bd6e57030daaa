// Installs the last commit in each way that people do, outside the checkout, and tries what was installed.
// Arguments choose the ways by a part of their name.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { must } from '../test/support/process.js';
import { cleanUp, scratchFolder, sha256, writeFiles } from '../test/support/scratch.js';
import { startSshd } from '../test/support/sshd.js';

// `npm run` describes this checkout in the environment, and the installs must not find it.
for (const name of Object.keys(process.env)) {
  if (/^npm_(package_|lifecycle_|config_(local_|global_)?prefix$)/.test(name)) delete process.env[name];
}
process.env.PATH = process.env.PATH?.replace(/[^:]*node_modules\/\.bin:/g, '');

async function freshClone(): Promise<string> {
  const clone = scratchFolder();
  await must('git', ['clone', '-q', '.', clone]);
  return clone;
}

async function tarball(): Promise<string> {
  const folder = scratchFolder();
  await must('npm', ['pack', '--pack-destination', folder], { cwd: await freshClone() });
  return join(folder, String(readdirSync(folder)[0]));
}

async function gitUrl(): Promise<string> {
  return `git+file://${await freshClone()}`;
}

async function install(source: string, global: boolean): Promise<void> {
  const cwd = writeFiles(scratchFolder(), { 'package.json': '{}', original: 3_000_000 });
  await must('npm', ['install', ...(global ? ['-g', '--prefix', cwd] : []), source], { cwd });
  const tsh = join(cwd, global ? 'bin/tsh' : 'node_modules/.bin/tsh');
  const installed = join(cwd, global ? 'lib' : '', 'node_modules/tsh');
  assert.match(readFileSync(join(installed, 'dist/THIRD-PARTY-LICENSES.txt'), 'utf8'), /^ssh2 /m);

  assert.match(readFileSync(join(installed, 'dist/types/index.d.ts'), 'utf8'), /\bconnect\b/);
  if (!global) await must('node', ['--input-type=module', '-e', "import { connect } from 'tsh'"], { cwd });

  const env = { HOME: scratchFolder() };
  await must(tsh, ['demo', 'original'], { cwd, env });
  const sshd = await startSshd();
  await must(tsh, ['cp', '-F', sshd.config, 'original', 'near:copy'], { cwd, env });
  assert.equal(sha256(join(sshd.home, 'copy')), sha256(join(cwd, 'original')));
}

const ways: Record<string, () => Promise<unknown>> = {
  'npm start': async () => must('npm', ['start'], { cwd: await freshClone() }),
  'tarball, local': async () => install(await tarball(), false),
  'tarball, global': async () => install(await tarball(), true),
  'git, local': async () => install(await gitUrl(), false),
  'git, global': async () => install(await gitUrl(), true),
};

const chosen = process.argv.slice(2);
for (const [name, way] of Object.entries(ways)) {
  if (chosen.length > 0 && !chosen.some((part) => name.includes(part))) continue;
  try {
    await way();
    console.log(`ok      ${name}`);
  } catch (error) {
    console.log(`FAILED  ${name}\n${error}`);
    process.exitCode = 1;
  } finally {
    await cleanUp();
  }
}
