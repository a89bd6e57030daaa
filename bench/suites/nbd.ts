import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { must, TSH } from '../../test/support/process.js';
import { measure, medians, memoryFolder, randomFile, report, startLink } from '../harness.js';
import { smallReads, withServer } from '../nbd-server.js';

const MOST_MB = 300;

/** `disks` has each server's words, and `work(uri, name)` gives a rate. */
async function compare(title, { runs, disks, prefix = [], unit, atLeast }, work) {
  const commands = { tsh: [TSH, 'nbd', 'serve'], nbdkit: ['nbdkit', '--log=null'] };
  let peak = 0;
  const contender = (name) => async () => {
    const { figure, memory } = await withServer([...prefix, ...commands[name]], disks[name], (uri) => work(uri, name));
    if (name === 'tsh') peak = Math.max(peak, memory);
    return figure;
  };
  const rates = await medians(runs, { tsh: contender('tsh'), nbdkit: contender('nbdkit') });
  report(title, rates, unit, { result: rates.tsh / rates.nbdkit, as: "× nbdkit's rate", atLeast });
  report('memory for that', { tsh: peak }, 'MB', { result: peak, as: 'MB', atMost: MOST_MB });
}

/** A source and a target of random bytes for each server. A slow server gets less to do. */
async function images(mebibytes) {
  const folder = memoryFolder();
  const path = (kind, name) => join(folder, `${kind}-${mebibytes[name]}`);
  for (const name of new Map(Object.keys(mebibytes).map((name) => [mebibytes[name], name])).values()) {
    await randomFile(path('source', name), mebibytes[name]);
  }
  const disks = (kind, words) => ({ tsh: words(path(kind, 'tsh')), nbdkit: words(path(kind, 'nbdkit')) });
  const emptyTarget = (name) => must('truncate', ['-s', `${mebibytes[name]}M`, path('target', name)]);
  await Promise.all(Object.keys(mebibytes).map(emptyTarget));
  const rate = async (name, words) => mebibytes[name] / (await measure(['nbdcopy', ...words])).seconds;
  return {
    disks,
    read: (uri, name) => rate(name, [uri, 'null:']),
    async write(uri, name) {
      const figure = await rate(name, [path('source', name), uri]);
      await must('cmp', [path('source', name), path('target', name)]);
      rmSync(path('target', name));
      await emptyTarget(name);
      return figure;
    },
  };
}

async function overSsh(rttMs) {
  const { sshd, client, address } = await startLink({ rttMs });
  const login = [`host=${address}`, `port=${sshd.port}`, `identity=${sshd.identity}`, `known-hosts=${sshd.knownHosts}`];
  return { prefix: client, words: (path) => ['ssh', 'config=', ...login, path] };
}

async function copies(title, { runs, mebibytes, words, prefix = [], atLeast }) {
  const { disks, read, write } = await images(mebibytes);
  const shared = { runs, prefix, unit: 'MiB/s', atLeast };
  await compare(`${title}, nbdcopy reading`, { ...shared, disks: disks('source', words) }, read);
  await compare(`${title}, nbdcopy writing`, { ...shared, disks: disks('target', words) }, write);
}

async function reads(title, { runs, words, prefix = [], atLeast }) {
  const disks = (await images({ tsh: 256, nbdkit: 256 })).disks('source', words);
  await compare(`${title}, 4 KiB reads, 32 at a time`, { runs, prefix, disks, unit: 'reads/s', atLeast }, smallReads);
}

const file = (path) => ['file', path];
const GIBIBYTE = { tsh: 1024, nbdkit: 1024 };

export default {
  file: ({ runs }) => copies('file, 1 GiB', { runs, mebibytes: GIBIBYTE, words: file, atLeast: 0.6 }),
  'file-4k': ({ runs }) => reads('file', { runs, words: file, atLeast: 0.8 }),
  'ssh-loopback': async ({ runs }) =>
    copies('ssh on loopback, 1 GiB', { runs, mebibytes: GIBIBYTE, ...(await overSsh(0)), atLeast: 0.7 }),
  'ssh-50ms': async ({ runs }) =>
    copies('ssh at 50 ms', { runs, mebibytes: { tsh: 512, nbdkit: 8 }, ...(await overSsh(50)), atLeast: 25 }),
  'ssh-50ms-4k': async ({ runs }) => reads('ssh at 50 ms', { runs, ...(await overSsh(50)), atLeast: 20 }),
};
