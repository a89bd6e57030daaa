import {
  appendFileSync,
  chmodSync,
  closeSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeSync,
} from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { InterruptedError } from '../../../src/core/base/errors.js';
import { localFiles } from '../../../src/core/files/local.js';
import { RemoteFileSystem } from '../../../src/core/files/remote.js';
import { Packet } from '../../../src/core/sftp/protocol.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { copyPairs, copy as copyPaths } from '../../../src/core/transfer/copy.js';
import { oddHost } from '../../support/odd-sftp.js';
import { writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { journals, partFiles, snapshot } from '../../support/trees.js';
import { bench, MiB } from './support.js';

const SIZE = 4 * MiB;
const FEW_REQUESTS = { requests: 2, requestSize: 48 * 1024 };
let sshd;
let links = 0;
beforeAll(async () => {
  sshd = await startSshd();
});

async function link(options = {}) {
  const name = `link${links++}`;
  const relay = await sshd.addLink(name);
  return { relay, host: await resolveHost(name, { configFile: sshd.config, ...options }) };
}

/** Does `action` once, when the relay has carried `bytes` more. */
function onceCarried(relay, bytes, action) {
  const mark = relay.bytesUp + relay.bytesDown + bytes;
  relay.onTraffic = () => {
    if (relay.bytesUp + relay.bytesDown < mark) return;
    relay.onTraffic = () => {};
    action();
  };
}

/** Leaves a copy half done. */
async function interrupted(direction, { host, relay }, files = { big: SIZE }, name = 'big', options = {}) {
  const place = bench(files);
  const { transfer, finished } = place.begin(direction, host, name, { tuning: FEW_REQUESTS, ...options });
  relay.onTraffic = () => {
    const { bytesSent, filesDone, filesTotal } = transfer.status();
    if (bytesSent >= SIZE / 2 && filesDone === filesTotal - 1) transfer.cancel();
  };
  const error = await finished.catch((thrown) => thrown);
  relay.onTraffic = () => {};
  expect(error).toBeInstanceOf(InterruptedError);
  return { ...place, error };
}

function overwrite(path, offset, bytes) {
  const descriptor = openSync(path, 'r+');
  writeSync(descriptor, bytes, 0, bytes.length, offset);
  closeSync(descriptor);
}

describe.for(['up', 'down'])('going %s', (direction) => {
  test('a copy whose link is cut reconnects, and sends only what is missing', async () => {
    const { host, relay } = await link();
    const { copy, from, to, stateFolder } = bench({ big: SIZE });
    onceCarried(relay, SIZE / 2, relay.cut);
    const { events, errors } = await copy(direction, host, 'big', { tuning: FEW_REQUESTS });
    expect([errors, events.map(({ type }) => type)]).toEqual([[], ['reconnecting', 'reconnected', 'file']]);
    expect([snapshot(to), journals(stateFolder)]).toEqual([snapshot(from), []]);
    expect(relay.bytesUp + relay.bytesDown).toBeLessThan(SIZE + MiB);
  });

  test('after an interrupt, finished files are skipped and the large one carries on', async () => {
    const far = await link();
    const { copy, from, to, error, stateFolder } = await interrupted(
      direction,
      far,
      { 't/big': SIZE, 't/a': 'a', 't/b': 'b' },
      't',
    );
    expect(error.hint).toMatch(/^The same command carries on with ".*big" from \d+%\.$/);
    expect(snapshot(to)['t/big']).toBeUndefined();
    const { filesSkipped, bytesSent, events } = await copy(direction, far.host, 't');
    expect([filesSkipped, bytesSent < SIZE * 0.6, events.at(-1).outcome]).toEqual([2, true, 'resumed']);
    expect([snapshot(to), journals(stateFolder)]).toEqual([snapshot(from), []]);
  });

  test.for([
    ['the source has a new time', ({ from }) => utimesSync(`${from}/big`, 1e9, 1e9)],
    [
      'the source changed but kept its size and time',
      ({ from }) => {
        const { atime, mtimeMs } = statSync(`${from}/big`);
        overwrite(`${from}/big`, 1234, Buffer.from('changed'));
        utimesSync(`${from}/big`, atime, mtimeMs / 1000);
      },
    ],
    ['the part file was damaged', ({ to }) => overwrite(`${to}/${partFiles(to)[0]}`, MiB + 7, Buffer.from('damage'))],
    ['the part file was deleted', ({ to }) => rmSync(`${to}/${partFiles(to)[0]}`)],
    ['--no-resume is given', () => ({ resume: false })],
  ])('the file starts again if %s', async ([, upset]) => {
    const far = await link();
    const place = await interrupted(direction, far);
    const { errors, bytesSent } = await place.copy(direction, far.host, 'big', upset(place));
    expect([errors, bytesSent >= SIZE, snapshot(place.to), journals(place.stateFolder)]).toEqual([
      [],
      true,
      snapshot(place.from),
      [],
    ]);
  });

  test.for([
    ['is replaced', (path) => renameSync(`${writeFiles(`${path}.d`, { new: SIZE + 1 })}/new`, path)],
    [
      'is rewritten',
      (path) => {
        overwrite(path, 0, Buffer.alloc(SIZE, 'x'));
        utimesSync(path, 1e9, 1e9);
      },
    ],
    ['shrinks', (path) => truncateSync(path, MiB + 1)],
    ['grows', (path) => appendFileSync(path, 'more')],
  ])('a source that %s meanwhile arrives as it is in the end, never as a mix', async ([, change]) => {
    const { host, relay } = await link();
    const { copy, from, to } = bench({ big: SIZE });
    onceCarried(relay, SIZE / 4, () => change(`${from}/big`));
    expect((await copy(direction, host, 'big', { tuning: FEW_REQUESTS })).errors).toEqual([]);
    expect(snapshot(to)).toEqual({ big: snapshot(from).big });
  });

  test('when the tries are used up, the error says so, and the old file is intact', async () => {
    const { host, relay } = await link();
    const { copy, to } = bench({ big: SIZE });
    writeFiles(to, { big: 'old' });
    chmodSync(`${to}/big`, 0o600);
    onceCarried(relay, SIZE / 2, () => {
      relay.refusing = true;
      relay.cut();
    });
    await expect(copy(direction, host, 'big', { retries: 2 })).rejects.toThrow(
      /^connection to "link\d+" lost.*2 tries to get it back/,
    );
    expect([readFileSync(`${to}/big`, 'utf8'), statSync(`${to}/${partFiles(to)[0]}`).mode & 0o777]).toEqual([
      'old',
      0o600,
    ]);
  });

  test('a drop at any one request of a small tree is survived', async () => {
    const tree = { 't/a': 'a', 't/sub/b': 'b' };
    const clean = oddHost();
    const prepare = () => {
      const place = bench(tree);
      writeFiles(place.to, { 't/a': 'old' });
      return place;
    };
    await prepare().copy(direction, clean, 't', { preserve: true });
    for (let victim = 2; victim <= clean.requests.length; victim++) {
      for (const tookEffect of [false, true]) {
        const host = oddHost(async ({ forward, cut }) => {
          if (host.requests.length !== victim) return;
          if (tookEffect) await forward();
          cut();
        });
        const { copy, from, to } = prepare();
        const { errors } = await copy(direction, host, 't', { preserve: true });
        expect([errors, snapshot(to, { modes: true })], `request ${victim}`).toEqual([
          [],
          snapshot(from, { modes: true }),
        ]);
      }
    }
  });
});

test.for([true, false])(
  'a folder that took a new name is not copied into its own first half (resume: %s)',
  async (resume) => {
    const { host, relay } = await link();
    const { from, to, stateFolder } = bench({ 't/big': SIZE, 't/a': 'a' });
    const start = (options) =>
      copyPaths([{ path: `${from}/t` }], { host, path: `${to}/new` }, { recursive: true, stateFolder, ...options });
    const first = start({ tuning: FEW_REQUESTS });
    onceCarried(relay, SIZE / 2, () => first.cancel());
    await expect(first.done).rejects.toThrow('interrupted');
    await start({ resume }).done;
    expect(snapshot(`${to}/new`)).toEqual(snapshot(`${from}/t`));
  },
);

test('an interrupted download keeps its part file even if its last reads outlast the tidying up', async () => {
  const { begin, copy, from, to } = bench({ big: SIZE });
  const host = oddHost(({ type }) => {
    if (type !== Packet.READ || host.count(type) !== 40) return undefined;
    first.transfer.cancel();
    return new Promise(() => {});
  });
  const first = begin('down', host, 'big', { tuning: FEW_REQUESTS });
  await expect(first.finished).rejects.toThrow('interrupted');
  await expect.poll(() => first.transfer.progress.filesActive).toBe(0);
  const { bytesSent } = await copy('down', host, 'big');
  expect([bytesSent < SIZE, snapshot(to)]).toEqual([true, snapshot(from)]);
});

test('a silent link is noticed, and the copy carries on', async () => {
  const { host, relay } = await link({ sshOptions: ['ServerAliveInterval=1', 'ServerAliveCountMax=1'] });
  const { copy, from, to } = bench({ big: SIZE });
  onceCarried(relay, SIZE / 2, relay.silence);
  await copy('up', host, 'big');
  expect(snapshot(to)).toEqual(snapshot(from));
});

test('a file written in place says that it is incomplete, and carries on', async () => {
  const far = await link();
  const { copy, from, to, error } = await interrupted('up', far, undefined, 'big', { inPlace: true });
  expect(error.hint).toContain('was being written in place, and is incomplete');
  const { bytesSent } = await copy('up', far.host, 'big', { inPlace: true });
  expect([bytesSent < SIZE * 0.6, snapshot(to)]).toEqual([true, snapshot(from)]);
});

test('with no shell, a resumed file is checked by samples', async () => {
  const { begin, copy, from, to } = bench({ big: SIZE });
  const host = oddHost(
    ({ type }) => void (type === Packet.WRITE && host.count(type) === 40 && first.transfer.cancel()),
  );
  const first = begin('up', host, 'big', { tuning: FEW_REQUESTS });
  await first.finished.catch(() => {});
  overwrite(`${to}/${partFiles(to)[0]}`, 0, Buffer.from('damage'));
  expect([(await copy('up', host, 'big')).errors, snapshot(to)]).toEqual([[], snapshot(from)]);
});

test.for([false, true])('two copies to one target at once never mix their bytes (in place: %s)', async (inPlace) => {
  const { host } = await link();
  const { from, to, stateFolder } = bench({ a: SIZE, b: SIZE - 1 });
  const start = (name) =>
    copyPaths([{ path: `${from}/${name}` }], { host, path: `${to}/f` }, { inPlace, stateFolder }).done;
  const summaries = await Promise.all(['a', 'b', 'a'].map(start));
  expect(summaries.flatMap(({ failures }) => failures)).toEqual([]);
  expect([{ f: snapshot(from).a }, { f: snapshot(from).b }]).toContainEqual(snapshot(to));
});

test.for(['up', 'down'])('a journal left for two weeks goes, with its part file (%s)', async (direction) => {
  const far = await link();
  const { copy, from, to, stateFolder } = await interrupted(direction, far);
  writeFiles(from, { other: 'x' });
  await copy('up', far.host, 'other');
  expect([partFiles(to).length, journals(stateFolder).length]).toEqual([1, 1]);
  const longAgo = Date.now() / 1000 - 15 * 86_400;
  utimesSync(`${stateFolder}/journals/${journals(stateFolder)[0]}`, longAgo, longAgo);
  await copy('up', far.host, 'other');
  expect([partFiles(to), journals(stateFolder)]).toEqual([[], []]);
});

test('a shorter file is carried on only if it is the start of the source', async () => {
  const files = await RemoteFileSystem.connect(oddHost());
  const { from, to, stateFolder } = bench({ big: 3 * MiB });
  writeFiles(to, { prefix: readFileSync(`${from}/big`).subarray(0, MiB), other: MiB });
  const { other } = snapshot(to);
  const pairs = ['prefix', 'other'].map((name) => ({
    source: { files, path: `${from}/big` },
    target: `${to}/${name}`,
  }));
  const { failures, bytesSent } = await copyPairs(pairs, localFiles, { append: true, stateFolder }).done;
  expect(failures.map(({ error }) => error.message)).toEqual([
    `resume "${to}/other": it is not the start of the source`,
  ]);
  expect([bytesSent, snapshot(to)]).toEqual([2 * MiB, { prefix: snapshot(from).big, other }]);
});

test.for([
  [{}, { preserve: true }, 0],
  [{ preserve: true }, { preserve: true, verify: true }, 0],
  [{ preserve: true, verify: true }, { preserve: true }, 1],
])('of a file finished with %j, a run with %j skips %i', async ([first, second, filesSkipped]) => {
  const { begin, copy } = bench({ 't/a': 'a', 't/slow': MiB });
  const { transfer, finished } = begin('up', oddHost(), 't', { ...first, bytesPerSecond: 16 * 1024 });
  transfer.subscribe(({ type }) => type === 'file' && transfer.cancel());
  await expect(finished).rejects.toBeInstanceOf(InterruptedError);
  expect(await copy('up', oddHost(), 't', second)).toMatchObject({ filesSkipped, errors: [] });
});
