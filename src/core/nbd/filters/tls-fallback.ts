import { toBytes } from '../../base/bytes.js';
import { roundUp } from '../formats/source.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';

// nbdkit's words, which a client may look for.
const MESSAGE = 'This NBD server requires TLS authentication before it will serve useful data.\n';

export default defineFilter({
  name: 'tls-fallback',
  summary: 'Show a client without TLS only a short notice',
  params: { tlsreadme: param.string('The notice').optional() },
  configure({ tlsreadme = MESSAGE }) {
    const text = toBytes(tlsreadme);
    return Buffer.concat([text, Buffer.alloc(512)], roundUp(text.length || 1, 512));
  },
  listExports: (below, _, { tls }) => (tls ? below.listExports() : [{ name: '' }]),
  defaultExport: (below, _, { tls }) => (tls ? below.defaultExport() : ''),
  connect: (below, notice, { tls }) =>
    tls ? below.open() : { size: notice.length, read: (buffer, offset) => notice.copy(buffer, 0, offset) },
});
