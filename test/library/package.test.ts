import { copyFileSync, cpSync, mkdirSync, readdirSync, readFileSync, realpathSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { must, run } from '../support/process.js';
import { scratchFolder, sha256, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';

const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const project = scratchFolder();
const installed = join(project, 'node_modules/tsh');
let sshd;
let compiled;

/** Packs a copy without its scripts: `prepare` would rebuild dist/ under the tests that run beside this one. */
async function pack() {
  const stage = writeFiles(scratchFolder(), { 'package.json': JSON.stringify({ ...manifest, scripts: {} }) });
  for (const name of manifest.files) cpSync(name, join(stage, name), { recursive: true });
  await must('node', ['scripts/declarations.mjs', join(stage, 'dist/types')]);
  const name = await must('npm', ['pack', '--offline', '--no-update-notifier', '--silent'], { cwd: stage });
  return join(stage, name.trim());
}

/** As npm would, with no registry: the package, its dependencies and Node's types, and nothing else. */
async function install(tarball) {
  mkdirSync(installed, { recursive: true });
  await must('tar', ['-xzf', tarball, '-C', installed, '--strip-components=1']);
  for (const name of [...Object.keys(manifest.dependencies), '@types/node']) {
    const link = join(project, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(realpathSync(join('node_modules', name)), link);
  }
}

beforeAll(async () => {
  [sshd] = await Promise.all([startSshd(), pack().then(install)]);
  const compilerOptions = { strict: true, module: 'nodenext', target: 'es2022', lib: ['es2023'], types: ['node'] };
  writeFiles(project, { 'package.json': '{"type":"module"}', 'tsconfig.json': JSON.stringify({ compilerOptions }) });
  cpSync(join(installed, 'examples'), project, { recursive: true });
  copyFileSync('test/library/fixtures/types.ts', join(project, 'types.ts'));
  compiled = await run(resolve('node_modules/.bin/tsc'), [], { cwd: project });
  writeFiles(process.env.HOME, { '.ssh/config': readFileSync(sshd.config) });
});

const example = (name, args, options = {}) =>
  run('node', [`library/${name}.js`, ...args], { cwd: project, ...options });

const examples = {
  exec: [['near'], 'HELLO, status 0\napple\npear\nthe shell ended with 3\n'],
  sftp: [['near', 'made'], 'file notes.txt 8\none\nTWO\nENOENT 2\n'],
  scp: [['near'], 'reports/summary.txt: all is well\n'],
  forward: [['near'], 'by a stream: hello\nby a local port: hello\n'],
  nbd: [[], 'A DISK\n'],
  dist: [['near,:'], '[ 1n, 4n, 9n ]\nthe job failed on near\n'],
};

test('the examples and every exported type compile against the packed declarations alone', () => {
  expect(compiled).toMatchObject({ stdout: '', status: 0 });
});

test('no example goes untried', () => {
  const tried = [...Object.keys(examples), 'connect', 'copy'].map((name) => `${name}.ts`);
  expect(readdirSync(join(installed, 'examples/library')).sort()).toEqual(tried.sort());
});

test.each(Object.keys(examples))('the %s example does its work, and the process ends by itself', async (name) => {
  const [args, stdout] = examples[name];
  expect(await example(name, args)).toMatchObject({ stdout, stderr: '', status: 0 });
});

test('the connect example asks about a new host, and records its key', async () => {
  const HOME = scratchFolder();
  const config = readFileSync(sshd.config, 'utf8').replace(sshd.knownHosts, join(HOME, 'known'));
  writeFiles(HOME, { '.ssh/config': config });
  const result = await example('connect', ['near'], { env: { HOME }, input: 'yes\n' });
  expect(result).toMatchObject({ stdout: 'logged in\n', stderr: expect.stringContaining('SHA256:'), status: 0 });
  expect(readFileSync(join(HOME, 'known'), 'utf8')).toContain('ssh-ed25519');
});

test('the copy example uploads a tree and reports its progress', async () => {
  const tree = writeFiles(scratchFolder(), { a: 1_000_000, 'deep/b': 5 });
  const { stdout, stderr, status } = await example('copy', [tree, 'near', 'tree']);
  expect({ stdout, status }).toEqual({ stdout: '2 files copied\n', status: 0 });
  expect(stderr).toMatch(/1000005 of 1000005 bytes\n$/);
  expect(sha256(join(sshd.home, 'tree/a'))).toBe(sha256(join(tree, 'a')));
});

test('the package exports what the source does, its errors keep their names, and its inner files are closed', async () => {
  const program = `
    const tsh = await import('tsh');
    const inner = await import('tsh/dist/main.js').catch((error) => error.code);
    const renamed = Object.keys(tsh).filter((name) => name.endsWith('Error') && tsh[name].name !== name);
    console.log(JSON.stringify({ names: Object.keys(tsh), renamed, inner }));`;
  expect(JSON.parse(await must('node', ['--input-type=module', '-e', program], { cwd: project }))).toEqual({
    names: Object.keys(await import('../../src/index.js')).sort(),
    renamed: [],
    inner: 'ERR_PACKAGE_PATH_NOT_EXPORTED',
  });
});

test('nothing that the library can load, at once or later, holds Ink', () => {
  const read = (file) => readFileSync(join(installed, 'dist', file), 'utf8');
  const reached = new Set(['index.js']);
  for (const file of reached)
    for (const [, name] of read(file).matchAll(/(?:from|import\(?)"\.\/([\w.-]+\.js)"/g)) reached.add(name);
  const holding = (mark, files) => files.filter((file) => file.endsWith('.js') && read(file).includes(mark));
  expect(holding('ink-root', readdirSync(join(installed, 'dist')))).not.toEqual([]);
  expect(holding('SSH-2.0-', [...reached])).not.toEqual([]);
  expect(holding('ink-root', [...reached])).toEqual([]);
});
