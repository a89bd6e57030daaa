import { describeCause, errorCode } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { type BlockDevice, DiskError } from '../device.js';
import { asSource, slice } from '../filters/support/requests.js';
import { findTarEntry } from '../formats/tar.js';
import { toLayer } from '../layer.js';
import { loadNative } from '../native.js';
import { param } from '../params.js';
import { definePlugin } from '../plugin.js';
import { openFileDisk } from './file/file-disk.js';

export default definePlugin({
  name: 'tar',
  summary: 'One file of a local tar archive: the older form of --filter=tar',
  main: 'tar',
  params: {
    tar: param.file('The archive, not compressed'),
    file: param.string('The file in it, as "tar tf" lists it', 'NAME'),
  },
  async configure(config) {
    await (await openEntry(config, true)).close?.();
    return config;
  },
  open: (config, { readonly }) => openEntry(config, readonly),
});

async function openEntry({ tar, file }: { tar: string; file: string }, readonly: boolean): Promise<BlockDevice> {
  let whole: BlockDevice | undefined;
  try {
    whole = await openFileDisk(tar, { readonly, native: await loadNative() });
    const archive = toLayer('tar', whole, readonly);
    const { offset, length } = await findTarEntry(asSource(archive), file);
    return slice(archive, offset, length);
  } catch (cause) {
    await whole?.close?.();
    throw new DiskError(errorCode(cause) ?? 'EIO', `open ${quoted(tar)}: ${describeCause(cause)}`, { cause });
  }
}
