import { describeCause, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { type BlockDevice, DiskError } from '../../device.js';
import { loadNative } from '../../native.js';
import { percentDecode } from '../../percent.js';
import { definePlugin } from '../../plugin.js';
import { openFileDisk } from '../file/file-disk.js';
import { parseProtocols, parseUrl, SCHEMES, schemeOf } from './address.js';
import { params } from './params.js';
import { configureRemote, type Source } from './remote.js';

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

  configure(config, server): Promise<Source> {
    const url = parseUrl(config.url);
    const protocols = parseProtocols(config.protocols);
    if (!protocols.has(schemeOf(url))) throw new UsageError(`url=: protocols= does not allow ${schemeOf(url)}`);
    return url.protocol === 'file:' ? configureLocal(url) : configureRemote(url, protocols, config, server);
  },
  open: (source, client) => source.open(client.readonly),
  stop: (source) => source.stop?.(),
});

async function configureLocal(url: URL): Promise<Source> {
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
