import { constants } from 'node:fs';
import { readdir, realpath, stat } from 'node:fs/promises';
import { ignore } from '../../../base/async.js';
import { fromBytes, nativePath } from '../../../base/bytes.js';
import { describeCause, errorCode, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { DiskError } from '../../device.js';
import { loadNative } from '../../native.js';
import { param } from '../../params.js';
import { definePlugin } from '../../plugin.js';
import { isDisk, openFileDisk } from './file-disk.js';

export default definePlugin({
  name: 'file',
  summary: 'A local file or block device, or each one in a folder',
  main: 'file',
  params: {
    file: param.file('The file or block device').optional(),
    dir: param.folder('Serve the files in this folder, each under its name').alias('directory').optional(),
    cache: param.choice('none keeps the data out of the page cache', ['default', 'none']).optional(),
    fadvise: param.choice('How the file will be read', ['normal', 'random', 'sequential']).default('normal'),
  },
  debugFlags: { zero: 'Say how each range is zeroed' },

  async dump() {
    const answer = (await loadNative()) ? 'yes' : 'no';
    return { file_extents: answer, file_falloc_fl_punch_hole: answer, file_falloc_fl_zero_range: answer };
  },

  async configure({ file, dir, cache, fadvise }, { log, debugFlags, readonly }) {
    if ((file === undefined) === (dir === undefined)) throw new UsageError('file needs either file=FILE or dir=FOLDER');
    const native = await loadNative();
    if (!native && (cache === 'none' || fadvise !== 'normal')) {
      throw new UsageError('cache= and fadvise= need Linux and the optional package koffi');
    }
    const traceZero = debugFlags.zero ? log.debug : undefined;
    const options = { native, advice: fadvise, uncached: cache === 'none', traceZero };
    if (file !== undefined) {
      await (await opening(file, () => openFileDisk(file, { readonly, native }))).close?.();
      return { options, file };
    }
    const folder = await opening(`${dir}`, () => resolved(`${dir}`));
    await opening(`${dir}`, () => readdir(nativePath(folder)));
    return { options, folder };
  },

  async listExports({ folder }) {
    if (folder === undefined) return [{ name: '' }];
    const exports = [];
    for (const name of (await readdir(nativePath(folder), 'buffer')).map(fromBytes).sort()) {
      const stats = await inside(folder, name)
        .then((path) => stat(nativePath(path)))
        .catch(ignore);
      if (stats && isDisk(stats)) exports.push({ name });
    }
    return exports;
  },

  open({ options, file, folder }, { exportName, readonly }) {
    if (folder === undefined) return opening(file, () => openFileDisk(file, { ...options, readonly }));
    return opening(`${folder}/${exportName}`, async () => {
      const path = await inside(folder, exportName);
      // Merely opening some devices acts on them.
      if (!isDisk(await stat(nativePath(path))))
        throw new DiskError('EINVAL', 'it is not a regular file or a block device');
      return openFileDisk(path, { ...options, readonly, flags: constants.O_NOFOLLOW });
    });
  },
});

async function resolved(path: string): Promise<string> {
  return fromBytes(await realpath(nativePath(path), 'buffer'));
}

/** Where an export's name leads. A link is followed only if it stays in the folder. */
async function inside(folder: string, name: string): Promise<string> {
  if (name === '' || name.includes('/')) throw new DiskError('EINVAL', 'the export must be the name of a file in dir=');
  const path = await resolved(`${folder}/${name}`);
  if (!path.startsWith(folder.replace(/\/?$/, '/'))) throw new DiskError('EPERM', 'it leads outside dir=');
  return path;
}

async function opening<T>(path: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    const code = errorCode(cause) ?? 'EIO';
    const hint = code === 'EISDIR' ? 'To serve the files in a folder, use dir=.' : undefined;
    throw new DiskError(code, `open ${quoted(path)}: ${describeCause(cause)}`, { cause, hint });
  }
}
