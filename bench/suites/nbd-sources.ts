import { join } from 'node:path';
import { makeAuthority } from '../../test/core/nbd/support/authority.js';
import { startNbdkit } from '../../test/core/nbd/support/upstream.js';
import { startNginx } from '../../test/core/nbd/support/web.js';
import { TSH } from '../../test/support/process.js';
import { measure, medians, memoryFolder, randomFile, report, startLink } from '../harness.js';
import { smallReads, withServer } from '../nbd-server.js';

const SERVE = [TSH, 'nbd', 'serve'];

const copyRate = (mebibytes) => async (uri) => mebibytes / (await measure(['nbdcopy', uri, 'null:'])).seconds;

/** Contenders that fetch 256 MiB from an nginx 50 ms away. Each starts with no connection to it. */
async function farImage(scheme) {
  const { client, server, address } = await startLink({ rttMs: 50 });
  const folder = memoryFolder();
  await randomFile(join(folder, 'disk.img'), 256);
  const certificates = await makeAuthority(`IP:${address}`);
  const { ports } = await startNginx(folder, { certificates, address, prefix: server });
  const url = `${scheme}://${address}:${ports[scheme]}/disk.img`;
  const authority = join(certificates, 'ca-cert.pem');
  const download = ['curl', '-sSf', '--cacert', authority, '-o', '/dev/null', url];
  const served = (connections) =>
    withServer([...client, ...SERVE], ['-r', url, `cainfo=${authority}`, `connections=${connections}`], copyRate(256));
  return {
    curl: async () => 256 / (await measure([...client, ...download])).seconds,
    tsh: (connections) => async () => (await served(connections)).figure,
  };
}

async function besideCurl(scheme, title, runs) {
  const { curl, tsh } = await farImage(scheme);
  const rates = await medians(runs, { tsh: tsh(16), curl });
  report(title, rates, 'MiB/s', { result: rates.tsh / rates.curl, as: "× curl's rate", atLeast: 1 });
}

export default {
  'curl-http': ({ runs }) => besideCurl('http', 'curl at 50 ms, HTTP/1.1, nbdcopy of 256 MiB', runs),
  'curl-https': ({ runs }) => besideCurl('https', 'curl at 50 ms, HTTP/2 over TLS, nbdcopy of 256 MiB', runs),

  async connections({ runs }) {
    const { tsh } = await farImage('http');
    const contenders = Object.fromEntries([1, 4, 16, 64].map((count) => [`connections=${count}`, tsh(count)]));
    report('curl at 50 ms, HTTP/1.1, nbdcopy of 256 MiB', await medians(runs, contenders), 'MiB/s');
  },

  async proxy({ runs }) {
    const image = join(memoryFolder(), 'disk.img');
    await randomFile(image, 1024);
    const words = ['nbd', `socket=${(await startNbdkit(['-r', 'file', image])).socket}`];
    const works = [
      ['nbdcopy of 1 GiB', copyRate(1024), 'MiB/s'],
      ['4 KiB reads, 32 at a time', smallReads, 'reads/s'],
    ];
    for (const [title, work, unit] of works) {
      const through = (command) => async () => (await withServer(command, words, work)).figure;
      const rates = await medians(runs, { tsh: through(SERVE), nbdkit: through(['nbdkit', '--log=null']) });
      const result = rates.tsh / rates.nbdkit;
      report(`proxy on loopback, ${title}`, rates, unit, { result, as: "× nbdkit's rate", atLeast: 0.6 });
    }
  },
};
