import { ignore } from '../base/async.js';
import { ifMissing, type Place } from '../files/file-system.js';
import { retrying } from '../files/retry.js';
import { kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { partPath } from './target.js';

/** Copies a link as a link. Returns false if the target already is that link. */
export async function copyLink(source: Place, { files, path }: Place, key: string, dryRun: boolean): Promise<boolean> {
  const text = await source.files.readlink(source.path);
  return retrying(async () => {
    const existing = await files.lstat(path).catch(ifMissing);
    const kind = existing && kindOf(existing);
    if (kind === 'folder') throw new FileError('make link', files.label(path), 'a folder has that name', 'EISDIR');
    if (kind === 'link' && (await files.readlink(path)) === text) return false;
    if (dryRun) return true;
    if (existing && files.abilities.replace) {
      const part = partPath(path, key);
      await files.remove(part).catch(ignore);
      await files.symlink(text, part);
      await files.rename(part, path);
    } else {
      if (existing) await files.remove(path);
      await files.symlink(text, path);
    }
    return true;
  });
}
