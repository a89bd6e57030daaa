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

test('Ink and ssh2 stay out of what every run loads', () => {
  const staticImports = (file) =>
    Array.from(readFileSync(`dist/${file}`, 'utf8').matchAll(/(?:from|import)"\.\/(.+?)"/g), ([, name]) => name);
  const loaded = new Set(readdirSync('dist').filter((file) => /^(main|process-\w+)\.js$/.test(file)));
  expect(loaded.size).toBe(2);
  for (const file of loaded) for (const name of staticImports(file)) loaded.add(name);
  expect([...loaded].filter((file) => /ink-root|SSH-2\.0-/.test(readFileSync(`dist/${file}`, 'utf8')))).toEqual([]);
});
