import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The licences of the packages that `files` came from, which must travel with their code. */
export function licenceNotices(root, files) {
  const folders = new Set(files.flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []));
  const notices = [...folders].map((folder) => notice(join(root, folder))).sort();
  return ['The files in this folder include code from these packages.', ...notices].join(`\n\n${'-'.repeat(80)}\n\n`);
}

function notice(folder) {
  const { name, version, license, licenses, author } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const texts = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|copying|notice)/i.test(file))
    .map((file) => readFileSync(join(folder, file), 'utf8').trim());
  const kind = license ?? licenses?.[0]?.type;
  if (!kind && texts.length === 0) throw new Error(`${name} states no licence, so it cannot be bundled`);
  const holder = author?.name ?? author;
  return [`${name} ${version}${kind ? ` (${kind})` : ''}${holder ? `, by ${holder}` : ''}`, ...texts].join('\n\n');
}
