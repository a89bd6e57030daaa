import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { deferred } from '../../../../src/core/base/async.js';
import { scratchFolder } from '../../../support/scratch.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';
import { failure, testDisk } from '../support/test-disk.js';

const over = (disk, line) => startStack([disk.plugin, ...line.split(' ')]);
const memory = (line) => openDisk(['memory', '1M', ...line.split(' ')]);
const outcome = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code,
  );

/** How long `work` takes by a clock that only moves when everything waits. */
async function virtualMs(work) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  const started = Date.now();
  let ended: number | undefined;
  outcome(work()).then(() => (ended = Date.now()));
  while (ended === undefined) await vi.advanceTimersToNextTimerAsync();
  vi.useRealTimers();
  return ended - started;
}
afterEach(() => vi.useRealTimers());

describe('retry and retry-request', () => {
  test.each([
    ['--filter=retry', 62_000],
    ['--filter=retry retries=3 retry-delay=1 retry-exponential=no', 3000],
    ['--filter=retry-request', 4000],
    ['--filter=retry-request retry-request-retries=0', 0],
  ])('%s gives up after %d ms, with the disk’s own error', async (line, ms) => {
    const disk = await memory(`${line} --filter=error error-rate=1 error=ENOSPC`);
    let code: string | undefined;
    expect(await virtualMs(async () => (code = await outcome(readDisk(disk, 0, 1))))).toBe(ms);
    expect(code).toBe('ENOSPC');
  });

  test('requests that fail together reopen the disk once, after a write under way has ended', async () => {
    const below = testDisk();
    const served = await over(below, '--filter=retry retry-delay=1ms');
    const disk = await served.open();
    const slowWrite = deferred();
    below.before = (kind) =>
      kind === 'write'
        ? slowWrite.promise
        : kind === 'read' && below.of('open').length < 2 && Promise.reject(failure('EIO'));
    const requests = [disk.write(Buffer.of(1), 0), readDisk(disk, 1, 1), readDisk(disk, 2, 1)];
    await expect.poll(() => served.logged.filter((line) => line.includes('retry 1 of 5'))).toHaveLength(2);
    expect(below.of('close')).toEqual([]);
    slowWrite.resolve();
    await Promise.all(requests);
    expect(below.calls.map(({ kind }) => kind).join(' ')).toBe('open write read read close open read read');
  });

  test('with retry-readonly, reads go on after a failure and writes are refused at once', async () => {
    const below = testDisk();
    const served = await over(below, '--filter=retry retry-delay=1ms retry-readonly=yes');
    const disk = await served.open();
    below.before = (kind) => kind === 'read' && below.of('read').length === 1 && Promise.reject(failure('EIO'));
    await readDisk(disk, 0, 1);
    expect(await outcome(disk.write(Buffer.of(1), 0))).toBe('EROFS');
    expect(below.of('open read-only')).toHaveLength(1);
    expect(await outcome((await served.open()).write(Buffer.of(1), 0))).toBe('ok');
  });

  test.each([
    ['--filter=retry retry-delay=1ms', 'ok'],
    ['--filter=retry-request retry-request-delay=1ms', 'ok'],
    ['--filter=retry-request retry-request-open=false', 'EIO'],
  ])('an open that fails once, with %s, is %s', async (line, wanted) => {
    const below = testDisk();
    below.before = () => below.calls.length === 1 && Promise.reject(failure('EIO'));
    expect(await outcome((await over(below, line)).open())).toBe(wanted);
  });

  test.each(['retry', 'retry-request'])('%s does not repeat a fast zero that was declined', async (filter) => {
    const served = await over(testDisk(undefined, { zero: undefined }), `--filter=${filter}`);
    expect(await outcome((await served.open()).zero(0, 512, { fast: true }))).toBe('ENOTSUP');
    expect(served.logged).toEqual([]);
  });

  test('a wait ends when the client goes', async () => {
    const gone = new AbortController();
    const served = await over(testDisk(), '--filter=retry --filter=error error-rate=1 retry-delay=9999');
    const reading = outcome(readDisk(await served.open({ signal: gone.signal }), 0, 1));
    await expect.poll(() => served.logged).toHaveLength(1);
    gone.abort();
    expect(await reading).toBe('EIO');
  });
});

describe('delay and error', () => {
  const requests = (disk) => [
    () => readDisk(disk, 0, 1),
    () => disk.write(Buffer.of(1), 0),
    () => disk.zero(0, 1),
    () => disk.trim(0, 1),
    () => disk.extents(0, 1),
    () => disk.cache(0, 1),
    () => disk.flush(),
  ];

  test.each([
    ['rdelay=2 wdelay=30ms', [2000, 30, 30, 30, 0, 0, 0]],
    [
      'delay-read=1ms delay-trim=9 wdelay=1 delay-zero=0 delay-extents=5ms delay-cache=6ms',
      [1, 1000, 0, 1000, 5, 6, 0],
    ],
  ])('%s delays each kind of request by its own time', async (line, wanted) => {
    const times = [];
    for (const request of requests(await memory(`--filter=delay ${line}`))) times.push(await virtualMs(request));
    expect(times).toEqual(wanted);
  });

  test('opening and closing are delayed, and a fast zero can fail instead of waiting', async () => {
    const line = '--filter=delay memory 1M delay-open=3 delay-close=4 delay-zero=9999 delay-fast-zero=false';
    const served = await startStack(line.split(' '));
    const disks = [];
    expect(await virtualMs(async () => disks.push(await served.open()))).toBe(3000);
    expect(await outcome(disks[0].zero(0, 1, { fast: true }))).toBe('ENOTSUP');
    expect(await virtualMs(disks[0].close)).toBe(4000);
  });

  test('errors go to the kinds that are named, and the later parameter wins', async () => {
    const disk = await memory('--filter=error error-trim-rate=0 error-rate=100% error-zero-rate=0 error-pwrite=ENOSPC');
    const outcomes = await Promise.all(requests(disk).map((request) => outcome(request())));
    expect(outcomes).toEqual(['EIO', 'ENOSPC', 'ok', 'EIO', 'EIO', 'EIO', 'ok']);
  });

  test('about the given share of requests fail, and only while error-file exists', async () => {
    const file = join(scratchFolder(), 'inject');
    const disk = await memory(`--filter=error error-rate=25% error-file=${file}`);
    const failures = async () =>
      (await Promise.all(Array.from({ length: 1000 }, () => outcome(readDisk(disk, 0, 1))))).filter((o) => o !== 'ok');
    writeFileSync(file, '');
    expect(Math.abs((await failures()).length - 250)).toBeLessThan(100);
    rmSync(file);
    expect(await failures()).toEqual([]);
  });
});

describe('ip', () => {
  const tcp = (address) => ({ family: address.includes(':') ? 'ipv6' : 'ipv4', address, port: 1 });
  const unix = { family: 'unix', pid: 7, uid: 1000, gid: 100 };

  test.each([
    ['allow=127.0.0.1,::1 deny=all', tcp('::1'), true],
    ['allow=127.0.0.1,::1 deny=all', tcp('127.0.0.2'), false],
    ['deny=all allow=192.0.2.0/25', tcp('192.0.2.127'), true],
    ['deny=all allow=192.0.2.0/25', tcp('192.0.2.128'), false],
    ['deny=192.0.2.1 deny=192.0.2.2', tcp('::ffff:192.0.2.1'), false],
    ['deny=::ffff:192.0.2.0/120', tcp('192.0.2.9'), false],
    ['deny=2001:DB8::/32', tcp('2001:db8:1::1'), false],
    ['deny=fe80::/10', tcp('fe80::1%eth0'), false],
    ['deny=::/0', tcp('192.0.2.1'), true],
    ['deny=0.0.0.0/0', tcp('192.0.2.1'), false],
    ['allow=anyipv6 deny=ANY', tcp('192.0.2.1'), false],
    ['deny=allipv4,allipv6,allvsock,vsock-cid:2', unix, true],
    ['deny=allunix', unix, false],
    ['allow=uid:1000 deny=all', unix, true],
    ['allow=gid:1000,pid:1000 deny=all', unix, false],
    ['deny=uid:1000', { family: 'unix' }, false],
  ])('%s for %j admits: %s', async (line, peer, admitted) => {
    const served = await over(testDisk(), `--filter=ip ${line}`);
    expect(await outcome(served.open({ peer }))).toBe(admitted ? 'ok' : 'EPERM');
  });
});

describe('log and stats', () => {
  const untimed = (file) => readFileSync(file, 'utf8').replace(/^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{6} /gm, '');

  test.each(['log', 'stats'])('%s replaces its file, or appends to it', async (filter) => {
    const file = join(scratchFolder(), 'report');
    const start = filter === 'log' ? /Ready/g : /total:/g;
    const counts = [];
    for (const append of [false, true, false]) {
      await (await over(testDisk(), `--filter=${filter} ${filter}file=${file} ${filter}append=${append}`)).stop();
      counts.push(readFileSync(file, 'utf8').match(start).length);
    }
    expect(counts).toEqual([1, 2, 1]);
  });

  test('an export’s name is data, in the log and in logscript', async () => {
    const folder = scratchFolder();
    const exportName = `"; $(touch ${folder}/ran)\nConnect`;
    const script = `logscript=[ $act != Connect ] || printf %s "$type $connection $export" > ${folder}/seen`;
    const served = await startStack(['--filter=log', 'memory', '1K', `logfile=${folder}/log`, script]);
    await served.open({ exportName });
    expect(readFileSync(`${folder}/seen`, 'utf8')).toBe(`PRINT 1 ${exportName}`);
    expect(untimed(`${folder}/log`)).toContain(`Connect export="\\"; \\$(touch ${folder}/ran)\\012Connect" tls=0`);
    expect(() => readFileSync(`${folder}/ran`)).toThrow();
  });

  test('a client that a lower filter turns away is logged as such', async () => {
    const file = join(scratchFolder(), 'log');
    await outcome((await over(testDisk(), `--filter=log --filter=ip deny=all logfile=${file}`)).open());
    expect(untimed(file)).toContain('...Preconnect id=1 return=-1 error=EPERM\n');
  });

  test('a log that cannot be written is reported once, and requests go on', async () => {
    const served = await over(testDisk(), '--filter=log logfile=/dev/full');
    await readDisk(await served.open(), 0, 1);
    expect(served.logged).toEqual(['error: write "/dev/full": no space left on device']);
  });
});

test('tls-fallback shows a client without TLS nothing of the disk, not even its exports', async () => {
  const below = testDisk();
  below.plugin.listExports = () => [{ name: 'secret' }];
  const served = await over(below, '--filter=tls-fallback');
  expect(String(await readDisk(await served.open({ exportName: 'secret' })))).toMatch(/^This NBD server requires TLS/);
  expect([await served.listExports(), below.calls]).toEqual([[{ name: '' }], []]);
  expect(await served.listExports({ tls: true })).toEqual([{ name: 'secret' }]);
  expect((await readDisk(await served.open({ tls: true }))).equals(below.content)).toBe(true);
});

test.each([
  ['--filter=offset offset=2M', 'offset=2097152 reaches past the end of the disk, which has 1048576 bytes'],
  ['--filter=offset offset=1 range=1M', 'with range=1048576 reaches past the end'],
  ['--filter=partition', 'partition needs partition=N'],
  ['--filter=partition partition=0', 'of 1 or more'],
  ['--filter=partition partition=1', 'no MBR or GPT partition table'],
  ['--filter=tar', 'tar needs tar-entry=NAME'],
  ['--filter=delay rdelay=soon', 'rdelay= takes a time'],
  ['--filter=delay rdelay=99999999', 'below 24 days'],
  ['--filter=error error-rate=10', 'a rate from 0 to 1'],
  ['--filter=error error=EBADF', 'one of EPERM'],
  ['--filter=ip allow=localhost', 'not "localhost"'],
  ['--filter=ip deny=10.0.0.0/33', 'not "10.0.0.0/33"'],
  ['--filter=ip deny=10', 'not "10"'],
  ['--filter=ip deny=uid:root', 'not "uid:root"'],
  ['--filter=stats', 'stats needs statsfile=FILE'],
  ['--filter=log logfile=/no/such/log', 'open "/no/such/log": no such file'],
])('%s is refused, with the cause', (line, cause) => expect(memory(line)).rejects.toThrow(cause));
