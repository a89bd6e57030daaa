import { describeCause, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { type BlockDevice, DiskError } from '../../device.js';
import { loadNative } from '../../native.js';
import { percentDecode } from '../../percent.js';
import { definePlugin } from '../../plugin.js';
import { openFileDisk } from '../file/file-disk.js';
import { parseProtocols, parseUrl, SCHEMES, schemeOf } from './address.js';
import { params } from './params.js';
import { configureRemote, type ImageOpener } from './remote.js';

export default definePlugin({
  name: 'curl',
  summary: 'A disk image on a web or FTP server',
  main: 'url',
  params,
  debugFlags: {
    verbose: 'Show every request and answer, secrets included',
    'verbose.ids': 'Number the connection and the transfer on each of those lines',
    scripts: 'Show what the header and cookie scripts print',
    times: 'At the end, show the time spent on each step of the requests',
  },
  dump: () => ({ curl_protocols: SCHEMES.join(' ') }),

  configure(config, server): Promise<ImageOpener> {
    const url = parseUrl(config.url);
    const protocols = parseProtocols(config.protocols);
    if (!protocols.has(schemeOf(url))) throw new UsageError(`url=: protocols= does not allow ${schemeOf(url)}`);
    return url.protocol === 'file:' ? configureLocal(url) : configureRemote(url, protocols, config, server);
  },
  open: (opener, client) => opener.open(client.readonly),
  stop: (opener) => opener.stop?.(),
});

async function configureLocal(url: URL): Promise<ImageOpener> {
  if (url.host && url.host !== '127.0.0.1') throw new UsageError('url=: a file: URL cannot name another host');
  const path = percentDecode(url.pathname);
  const native = await loadNative();
  const open = (readonly: boolean): Promise<BlockDevice> =>
    openFileDisk(path, { readonly, native }).catch((cause) => {
      throw new DiskError('EIO', `open ${quoted(path)}: ${describeCause(cause)}`, { cause });
    });
  await (await open(true)).close?.();
  return { open };
}
