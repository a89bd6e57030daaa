import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const { dependencies, optionalDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const notices = readFileSync('dist/THIRD-PARTY-LICENSES.txt', 'utf8');

test('a package that is bundled is not installed again for users, except ssh2 for its native part', () => {
  const installed = Object.keys({ ...dependencies, ...optionalDependencies });
  expect(installed.filter((name) => notices.includes(`\n\n${name} `))).toEqual(['ssh2']);
});

test('the licences of bundled packages ship with the build', () => {
  expect(notices).toContain(readFileSync('node_modules/ssh2/LICENSE', 'utf8').trim());
});

/** These files of dist/, and all that they import statically. */
function loadedWith(...names) {
  const loaded = new Set(readdirSync('dist').filter((file) => names.includes(file.replace(/(-\w{8})?\.js$/, ''))));
  expect(loaded.size).toBe(names.length);
  for (const file of loaded)
    for (const [, name] of readFileSync(`dist/${file}`, 'utf8').matchAll(/(?:from|import)"\.\/(.+?)"/g))
      loaded.add(name);
  return [...loaded];
}

const holding = (pattern, files) => files.filter((file) => pattern.test(readFileSync(`dist/${file}`, 'utf8')));

test('Ink and ssh2 stay out of what every run loads', () => {
  expect(holding(/ink-root|SSH-2\.0-/, loadedWith('main', 'process'))).toEqual([]);
});

test('the library loads neither Ink nor Clipanion', () => {
  expect(holding(/ink-root|clipanion/, loadedWith('index'))).toEqual([]);
});

test('a copy starts from few files', () => {
  expect(loadedWith('main', 'process', 'cp', 'resolve').length).toBeLessThan(30);
});
