import { createHash } from 'node:crypto';
import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';

/** Every entry below `folder`, with a file's checksum or a link's text, and with modes or times if asked. */
export function snapshot(folder, { modes = false, times = false } = {}) {
  const entries = {};
  const visit = (path, shown) => {
    for (const name of readdirSync(path, 'buffer')) {
      const child = Buffer.concat([path, Buffer.from('/'), name]);
      const key = shown + name.toString('latin1');
      const stats = lstatSync(child);
      const content = stats.isFile()
        ? createHash('sha256').update(readFileSync(child)).digest('hex').slice(0, 12)
        : 'folder';
      const details = [modes && (stats.mode & 0o7777).toString(8), times && Math.floor(stats.mtimeMs / 1000)];
      entries[key] = stats.isSymbolicLink()
        ? `-> ${readlinkSync(child)}`
        : [content, ...details].filter(Boolean).join(' ');
      if (stats.isDirectory()) visit(child, `${key}/`);
    }
  };
  visit(Buffer.from(folder), '');
  return entries;
}

export const partFiles = (folder) =>
  readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.tsh-part'));

export const journals = (stateFolder) =>
  existsSync(join(stateFolder, 'journals')) ? readdirSync(join(stateFolder, 'journals')) : [];
