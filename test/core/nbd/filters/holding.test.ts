import { randomBytes } from 'node:crypto';
import { fstatSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../../../src/core/base/async.js';
import { GiB, KiB, MiB } from '../../../../src/core/base/bytes.js';
import { buildStack, localClient } from '../../../../src/core/nbd/stack.js';
import { run } from '../../../support/process.js';
import { scratchFolder } from '../../../support/scratch.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';
import { failure, testDisk } from '../support/test-disk.js';

const over = (disk, line, options = {}) => startStack([disk.plugin, ...line.split(' ')], options);
const openOver = async (disk, line, options = {}) => (await over(disk, line, options)).open();
const text = async (disk, offset, length) => String(await readDisk(disk, offset, length));
const bytesOf = (calls) => calls.reduce((sum, { length }) => sum + length, 0);

/** The sizes of the nameless files that this process holds in `folder`. */
function hiddenFiles(folder) {
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith(folder) ? [fstatSync(Number(fd)).size] : [];
    } catch {
      return [];
    }
  });
}

describe('cow and cache', () => {
  test.each(['cow', 'cache'])('%s keeps each export’s blocks apart', async (filter) => {
    const disks = { a: Buffer.alloc(9, 'a'), b: Buffer.alloc(9, 'b') };
    const open = (_, client) => testDisk(disks[client.exportName]).plugin.open(_, client);
    const served = await startStack([{ name: 'two', open, defaultExport: () => 'a' }, `--filter=${filter}`]);
    await (await served.open()).write(Buffer.from('X'), 1);
    expect(await text(await served.open({ exportName: 'a' }), 0, 3)).toBe('aXa');
    expect(await text(await served.open({ exportName: 'b' }), 0, 3)).toBe('bbb');
    disks.a = Buffer.alloc(20);
    await expect(served.open()).rejects.toThrow('changed from 9 to 20');
  });

  test.each(['cow', 'cache'])('%s copies on read only while its file exists', async (filter) => {
    const flag = join(scratchFolder(), 'on');
    const below = testDisk();
    const disk = await openOver(below, `--filter=${filter} ${filter}-on-read=${flag}`);
    for (let i = 0; i < 2; i++) await readDisk(disk, 10, 10);
    writeFileSync(flag, '');
    for (let i = 0; i < 3; i++) await readDisk(disk, 10, 10);
    expect(below.of('read').map(({ length }) => length)).toEqual([10, 10, 64 * KiB]);
  });

  test.each(['cow', 'cache', 'gzip'])('%s names a TMPDIR that it cannot use, at the start', async (filter) => {
    const starting = over(testDisk(), `--filter=${filter}`, { env: { TMPDIR: '/no/such' } });
    await expect(starting).rejects.toThrow('"/no/such": no such file');
  });

  test('clients cannot make up export names without end', async () => {
    const served = await over(testDisk(), '--filter=cow');
    for (let name = 0; name < 256; name++) await served.open({ exportName: `${name}` });
    await expect(served.open({ exportName: 'one more' })).rejects.toThrow('at most 256 export names');
  });

  test('writes to different bytes of one block, all at once, are all kept', async () => {
    const disk = await openOver(testDisk(), '--filter=cow');
    const wanted = randomBytes(200);
    await Promise.all(Array.from(wanted, (byte, i) => disk.write(Buffer.of(byte), 65_500 + i)));
    expect(await readDisk(disk, 65_500, 200)).toEqual(wanted);
  });

  test('cow only ever reads the disk below, and leaves no file behind', async () => {
    const TMPDIR = scratchFolder();
    const below = testDisk();
    const served = await over(below, '--filter=cow', { env: { TMPDIR } });
    const disk = await served.open();
    await Promise.all([disk.write(Buffer.from('new'), 5, { fua: true }), disk.zero(99, 200_000), disk.flush()]);
    expect([readdirSync(TMPDIR), hiddenFiles(TMPDIR).length]).toEqual([[], 1]);
    await served.stop();
    expect(new Set(below.calls.map(({ kind }) => kind))).toEqual(new Set(['open read-only', 'read', 'close']));
    expect(hiddenFiles(TMPDIR)).toEqual([]);
  });

  test('cow takes writes far into a huge disk, and trims gigabytes without using room', async () => {
    const TMPDIR = scratchFolder();
    const disk = await openDisk(['--filter=cow', 'null', '4P'], { env: { TMPDIR } });
    await disk.write(Buffer.from('far'), 2 ** 51);
    await disk.trim(2 ** 50, 3 * GiB);
    expect(await text(disk, 2 ** 51, 3)).toBe('far');
    expect(hiddenFiles(TMPDIR)).toEqual([64 * KiB]);
  });

  test('writeback sends a write down at a flush, and keeps it if that fails', async () => {
    const below = testDisk();
    const disk = await openOver(below, '--filter=cache');
    await disk.write(Buffer.from('held'), 7);
    expect(below.of('write')).toEqual([]);
    below.before = () => Promise.reject(failure('ENOSPC'));
    await expect(disk.flush()).rejects.toMatchObject({ code: 'ENOSPC' });
    below.before = undefined;
    await disk.flush();
    expect(below.content.toString('latin1', 7, 11)).toBe('held');
    expect(below.calls.at(-1).kind).toBe('flush');
  });

  test.each([
    ['writeback, with FUA', 'writeback', {}, (disk, data) => disk.write(data, 7, { fua: true }), true],
    ['writeback, as the client leaves', 'writeback', {}, (disk, data) => disk.write(data, 7).then(disk.close), true],
    [
      'writeback over a disk with no flush',
      'writeback',
      { flush: undefined },
      (disk, data) => disk.write(data, 7),
      true,
    ],
    ['writethrough', 'writethrough', {}, (disk, data) => disk.write(data, 7), true],
    ['unsafe', 'unsafe', {}, (disk, data) => disk.write(data, 7).then(disk.flush).then(disk.close), false],
  ])('whether a write reaches the disk below: %s', async (_, mode, changes, act, reaches) => {
    const below = testDisk(undefined, changes);
    await act(await openOver(below, `--filter=cache cache=${mode}`), Buffer.from('sent'));
    expect(below.content.toString('latin1', 7, 11) === 'sent').toBe(reaches);
  });

  test('a full cache gives up the least recently used blocks, and loses no write', async () => {
    const TMPDIR = scratchFolder();
    const below = testDisk(Buffer.alloc(4 * MiB));
    const disk = await openOver(below, '--filter=cache cache-max-size=1M', { env: { TMPDIR } });
    const wanted = randomBytes(4 * MiB);
    for (let at = 0; at < wanted.length; at += 64 * KiB) {
      await disk.write(wanted.subarray(at, at + 64 * KiB), at);
      await readDisk(disk, 0, 1);
    }
    expect(below.of('read')).toEqual([]);
    expect(hiddenFiles(TMPDIR)).toEqual([MiB]);
    await disk.flush();
    expect(below.content.equals(wanted)).toBe(true);
  });

  test.each([
    ['--filter=cow cow-block-size=5000', 'a power of two'],
    ['--filter=cow cow-on-read=relative', 'true or false'],
    ['--filter=cache cache-low-threshold=95', 'must be below'],
    ['--filter=cache cache-max-size=1K', 'at least 1M'],
  ])('%s is refused', (line, cause) => expect(over(testDisk(), line)).rejects.toThrow(cause));
});

describe('readahead', () => {
  const content = Buffer.alloc(24 * MiB, randomBytes(100_003));

  test('sequential reads, one at a time, become few large requests, and no byte is fetched twice', async () => {
    const below = testDisk(content);
    const disk = await openOver(below, '--filter=readahead');
    for (let at = 0; at < content.length; at += 16 * KiB)
      expect((await readDisk(disk, at, 16 * KiB)).equals(content.subarray(at, at + 16 * KiB))).toBe(true);
    expect(below.of('read').length).toBeLessThan(60);
    expect(bytesOf(below.of('read'))).toBe(content.length);
  });

  test('scattered reads fetch nothing more, and do not disturb a sequence among them', async () => {
    const below = testDisk(content);
    const disk = await openOver(below, '--filter=readahead');
    const scattered = (i) => readDisk(disk, 12 * MiB + ((i * 37) % 100) * 100_000, 512);
    for (let i = 0; i < 50; i++) await scattered(i);
    expect(bytesOf(below.of('read'))).toBe(50 * 512);
    for (let i = 0; i < 50; i++) await Promise.all([scattered(50 + i), readDisk(disk, i * 4096, 4096)]);
    expect(below.of('read').filter(({ length }) => length === 4096)).toHaveLength(2);
  });

  test('a write by another client is seen, even by a fetch that was under way', async () => {
    const below = testDisk(Buffer.alloc(MiB));
    const served = await over(below, '--filter=readahead');
    const [reader, writer] = [await served.open(), await served.open()];
    const [fetched, slow] = [deferred(), deferred()];
    below.after = (kind, offset) => kind === 'read' && offset === 8192 && (fetched.resolve() ?? slow.promise);
    for (const at of [0, 4096]) await readDisk(reader, at, 4096);
    await fetched.promise;
    await writer.write(Buffer.from('new'), 8192);
    slow.resolve();
    expect(await text(reader, 8192, 3)).toBe('new');
  });

  test('a bad stretch ahead fails only the reads that reach it', async () => {
    const below = testDisk(content);
    below.before = (_, offset, length) => offset + length > 20_480 && Promise.reject(failure('EIO'));
    const disk = await openOver(below, '--filter=readahead');
    for (let at = 0; at < 20_480; at += 4096) await readDisk(disk, at, 4096);
    await expect(readDisk(disk, 20_480, 4096)).rejects.toMatchObject({ code: 'EIO' });
  });

  test('no more than 64 MiB are held, however many clients there are', async () => {
    const below = testDisk(Buffer.alloc(0), { size: 2 ** 40, read: ({ length }) => (fetched += length) });
    let fetched = 0;
    const served = await over(below, '--filter=readahead');
    for (let client = 0; client < 6; client++) {
      const disk = await served.open();
      for (const at of [0, 16 * MiB]) await disk.read(content.subarray(0, 16 * MiB), at);
    }
    expect(fetched - 6 * 32 * MiB).toBe(64 * MiB);
  });
});

describe('compressed disks', () => {
  const content = Buffer.alloc(400_000, randomBytes(500));
  const xz = async () => (await run('xz', ['-0', '--block-size=100000'], { input: content })).bytes;

  test('xz reads only the block that is asked for, once for all clients', async () => {
    const below = testDisk(await xz());
    const served = await over(below, '--filter=xz');
    const disks = [await served.open(), await served.open()];
    below.calls = [];
    await Promise.all(disks.map((disk, i) => readDisk(disk, 250_000 + i, 100)));
    expect(below.of('read')).toHaveLength(1);
    expect(bytesOf(below.calls)).toBeLessThan(below.content.length / 4);
  });

  test('a damaged xz block fails its own reads only, and is read again later', async () => {
    const below = testDisk(await xz());
    const disk = await openOver(below, '--filter=xz');
    below.content[200] ^= 1;
    await expect(readDisk(disk, 0, 10)).rejects.toThrow('the xz block at byte 12 is damaged');
    expect(await readDisk(disk, 100_000, 10)).toEqual(content.subarray(100_000, 100_010));
    below.content[200] ^= 1;
    expect(await readDisk(disk, 0, 10)).toEqual(content.subarray(0, 10));
  });

  test('a block above xz-max-block is refused', async () => {
    await expect(openOver(testDisk(await xz()), '--filter=xz xz-max-block=64K')).rejects.toThrow('above xz-max-block');
  });

  test('gzip serves every member, with zeros at the end and padding after it, and unpacks once', async () => {
    const tail = Buffer.alloc(MiB);
    const below = testDisk(Buffer.concat([gzipSync(content), gzipSync(tail), Buffer.alloc(3 * MiB)]));
    const served = await over(below, '--filter=gzip');
    const [disk] = await Promise.all([served.open(), served.open()]);
    expect((await readDisk(disk)).equals(Buffer.concat([content, tail]))).toBe(true);
    expect(below.of('read').filter(({ offset }) => offset === MiB)).toHaveLength(1);
  });

  test.each([
    ['gzip', 'something else', () => content, 'not a gzip file'],
    ['gzip', 'an empty file', () => Buffer.alloc(0), 'not a gzip file'],
    ['gzip', 'a file cut short', () => gzipSync(content).subarray(0, -9), 'damaged: unexpected end of file'],
    ['gzip', 'a changed byte', () => gzipSync(content).fill(1, 100, 103), 'the gzip file is damaged'],
    ['gzip', 'a damaged second member', () => Buffer.concat([gzipSync('a'), gzipSync('b').fill(0, 0, 1)]), 'damaged'],
    ['xz', 'something else', () => content, 'not an xz file'],
    ['xz', 'a file cut short', async () => (await xz()).subarray(0, 1000), 'may be cut short'],
  ])('%s refuses %s', async (filter, _, make, cause) => {
    await expect(openOver(testDisk(await make()), `--filter=${filter}`)).rejects.toThrow(cause);
  });

  test.each([
    ['gzip', () => gzipSync(content)],
    ['xz', xz],
  ])('when the client that %s is working for fails, one that waited takes over', async (filter, make) => {
    const below = testDisk(await make());
    const served = await over(below, `--filter=${filter}`);
    const disks = filter === 'xz' ? [await served.open(), await served.open()] : [undefined, undefined];
    below.before = (kind) => {
      if (kind !== 'read') return;
      below.before = undefined;
      throw failure('ESHUTDOWN');
    };
    const results = await Promise.allSettled(disks.map(async (disk) => readDisk(disk ?? (await served.open()), 0, 9)));
    expect(results.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
  });

  test('tables are read in the units that the disk below asks for', async () => {
    const stored = Buffer.concat([await xz()], 8192);
    const below = testDisk(stored, { blockSize: { minimum: 512, preferred: 512, maximum: 512 } });
    expect((await readDisk(await openOver(below, '--filter=xz'))).equals(content)).toBe(true);
    expect(below.of('read').filter(({ offset, length }) => offset % 512 || length !== 512)).toEqual([]);
  });
});

describe('what cache=writeback holds for a client that leaves without a flush', () => {
  const leaveAfterWrite = async (below, line) => {
    const gone = new AbortController();
    const served = await over(below, line);
    const disk = await served.open({ signal: gone.signal });
    await disk.write(Buffer.from('kept'), 5);
    gone.abort(new Error('the client has gone'));
    return { served, closed: disk.close().catch((error) => error) };
  };

  test('goes down through filters that wait or try again', async () => {
    const below = testDisk();
    below.before = (kind) => kind === 'write' && below.of('write').length === 1 && Promise.reject(failure('EIO'));
    const line = '--filter=cache --filter=retry --filter=delay wdelay=1ms retry-delay=1ms';
    await (await leaveAfterWrite(below, line)).closed;
    expect(below.content.toString('latin1', 5, 9)).toBe('kept');
  });

  test('is waited for by a stop', async () => {
    const below = testDisk();
    const [writing, mayEnd] = [deferred(), deferred()];
    below.before = (kind) => kind === 'write' && (writing.resolve() ?? mayEnd.promise);
    const { served } = await leaveAfterWrite(below, '--filter=cache');
    await writing.promise;
    const stopped = served.stack.stop();
    setImmediate(mayEnd.resolve);
    await stopped;
    expect(below.content.toString('latin1', 5, 9)).toBe('kept');
  });

  test('makes the stop fail if it could not be written', async () => {
    const below = testDisk();
    below.before = (kind) => kind === 'write' && Promise.reject(failure('ENOSPC'));
    const stack = await buildStack([below.plugin], { filters: ['cache'] });
    const disk = await stack.open(localClient());
    await disk.write(Buffer.from('lost'), 5);
    await expect(disk.close()).rejects.toMatchObject({ code: 'ENOSPC' });
    await expect(stack.stop()).rejects.toThrow(/64.* KiB of unflushed writes could not be written/);
  });
});
