import { findTarEntry } from '../formats/tar.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { contentKey, PerExport } from './support/per-export.js';
import { asSource, slice } from './support/requests.js';

export default defineFilter({
  name: 'tar',
  summary: 'Serve one file of a tar archive, without unpacking it',
  params: {
    'tar-entry': param.string('Its name, as "tar tf" lists it', 'NAME'),
    tar: param.string('Has no effect: tsh reads the archive itself', 'PROGRAM').optional(),
  },
  configure: (config) => ({ name: config['tar-entry'], found: new PerExport<{ offset: number; length: number }>() }),
  async open(next, { name, found }, client) {
    const key = contentKey(next, client);
    const { offset, length } = await found.get(key, () => findTarEntry(asSource(next), name));
    return { ...slice(next, offset, length), close: () => found.release(key) };
  },
});
