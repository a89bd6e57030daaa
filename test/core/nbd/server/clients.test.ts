import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { must, run } from '../../../support/process.js';
import { scratchFolder, sha256, writeFiles } from '../../../support/scratch.js';
import { python, startServer } from '../support/server.js';
import { failure, testDisk } from '../support/test-disk.js';

const info = async (...args) => JSON.parse(await must('nbdinfo', ['--json', '--no-content', ...args]));
const bare = (device, more = {}) => ({
  name: 'bare',
  summary: '',
  open: () => ({ size: 4096, read() {}, ...device }),
  ...more,
});
const abilities = (exported) =>
  Object.keys(exported)
    .filter((key) => /^(can|is)_/.test(key) && exported[key])
    .sort();

describe.concurrent('real clients', () => {
  test('nbdcopy and qemu-img carry a sparse image there and back, over several connections', async () => {
    const folder = writeFiles(scratchFolder(), { source: 3_000_320 });
    const [source, copy, converted] = ['source', 'copy', 'converted'].map((name) => join(folder, name));
    await must('truncate', ['-s', '8M', source]);
    const { uri, logged } = await startServer(['memory', '8M'], { tcp: true });
    await must('nbdcopy', ['--flush', '--connections=3', '--threads=3', source, uri]);
    await must('nbdcopy', [uri, copy]);
    await must('qemu-img', ['convert', '-f', 'raw', uri, converted]);
    expect([sha256(copy), sha256(converted)]).toEqual([sha256(source), sha256(source)]);
    expect((await info('--map', uri)).map(({ length, type }) => [length, type])).toEqual([
      [3_014_656, 0],
      [5_373_952, 3],
    ]);
    expect(logged.filter((line) => !line.startsWith('debug'))).toEqual([]);
  });

  test('qemu-io writes, zeroes, discards and reads beyond 4 GiB', async () => {
    const { uri } = await startServer(['memory', '1T']);
    const steps = ['write -f -P 7 900G 1M', 'write -z -u 900G 64k', 'read -P 0 900G 64k', 'read -P 7 943718464k 960k'];
    const args = [...steps, 'discard 900G 1M', 'flush', 'read -P 0 900G 1M'].flatMap((step) => ['-c', step]);
    expect(await must('qemu-io', ['-f', 'raw', '-d', 'unmap', ...args, uri])).not.toMatch(/failed/);
  });

  test('fio verifies what it wrote to a file, at random and 32 at a time', async () => {
    const folder = writeFiles(scratchFolder(), { disk: 4 << 20 });
    const { uri } = await startServer(['file', join(folder, 'disk')]);
    const job = ['--name=v', '--ioengine=nbd', `--uri=${uri}`, '--rw=randwrite', '--bsrange=512-128k', '--iodepth=32'];
    expect(await must('fio', [...job, '--verify=crc32c', '--verify_fatal=1'], { cwd: folder })).toMatch(
      /err= 0.*READ:/s,
    );
  });

  test('an export offers what its source can do, and no more', async () => {
    const offered = async (...words) => abilities((await info((await startServer(words)).uri)).exports[0]).join(' ');
    expect(await offered(bare({ rotational: true }))).toBe('can_df is_read_only is_rotational');
    expect(await offered(bare({ write() {} }))).toBe('can_df can_fast_zero can_zero');
    expect(await offered(bare({ write() {}, zero() {}, flush() {} }))).toBe('can_df can_flush can_fua can_zero');
    expect(await offered('-r', 'memory', '1M')).toBe('can_cache can_df can_flush can_multi_conn is_read_only');
  });

  test('a list has names, descriptions and block sizes, and the empty name has a canonical one', async () => {
    const blockSize = { minimum: 512, preferred: 4096, maximum: 65_536 };
    const names = Array.from({ length: 150 }, (_, i) => `disk é ${i}`);
    const { uri } = await startServer([
      bare(
        { description: 'é'.repeat(3000), blockSize },
        { listExports: () => names.map((name) => ({ name })), defaultExport: () => names[1] },
      ),
    ]);
    const { exports } = await info('--list', uri);
    expect(exports.map((exported) => exported['export-name'])).toEqual(names);
    expect(exports[149]).toMatchObject({ block_size_minimum: 512, block_size_maximum: 65_536 });
    expect((await info(uri)).exports[0]).toMatchObject({ 'export-name': names[1], description: 'é'.repeat(2048) });
  });

  test.each([
    [{ oldstyle: true }, 'oldstyle False'],
    [{ handshakeMask: 0 }, 'newstyle False'],
    [{ handshakeMask: 2 }, 'newstyle False'],
    [{ withoutStructuredReplies: true }, 'newstyle-fixed False'],
    [{}, 'newstyle-fixed True'],
  ])('data passes with the handshake of %o', async (setting, protocol) => {
    const { uri } = await startServer(['memory', '1M'], setting);
    const program = `h.pwrite(b'abc', 5); print(h.get_protocol(), h.get_structured_replies_negotiated(), h.pread(3, 5).decode())`;
    expect(await python(uri, program)).toBe(`${protocol} abc`);
  });

  test('each flag of a request has its effect', async () => {
    const disk = testDisk();
    const [memory, plain] = await Promise.all([startServer(['memory', '1M']), startServer([disk.plugin])]);
    const printed = await python(
      undefined,
      `
      h.add_meta_context('base:allocation')
      h.connect_uri('${memory.uri}')
      h.pwrite(b'x' * 131072, 0)
      h.zero(32768, 0, nbd.CMD_FLAG_NO_HOLE)
      h.zero(32768, 32768, nbd.CMD_FLAG_FAST_ZERO)
      h.block_status(131072, 0, lambda _, at, runs, error: print(runs))
      h.block_status(131072, 0, lambda _, at, runs, error: print(runs), nbd.CMD_FLAG_REQ_ONE)
      h.pread_structured(131072, 0, lambda data, at, kind, error: print(len(data)), nbd.CMD_FLAG_DF)
      h = nbd.NBD()
      h.connect_uri('${plain.uri}')
      h.pwrite(b'x', 0, nbd.CMD_FLAG_FUA)
      h.cache(512, 0)
      `,
    );
    expect(printed.split('\n')).toEqual(['[32768, 2, 32768, 3, 65536, 0]', '[32768, 2]', '131072']);
    expect(disk.calls.slice(0, 4).map(({ kind }) => kind)).toEqual(['open', 'write', 'flush', 'cache']);
  });

  test('a wrong request gets the error that the protocol gives it, and the connection goes on', async () => {
    const [big, fixed, slow] = await Promise.all(
      [['memory', '1G'], ['-r', 'memory', '1M'], [bare({ write() {} })]].map((words) => startServer(words)),
    );
    const printed = await python(
      undefined,
      `
      def attempt(uri, *steps):
        h = nbd.NBD()
        h.set_strict_mode(0)
        h.connect_uri(uri)
        for step in steps:
          try: step(h); print('ok', end=' ')
          except nbd.Error as error: print(error.errno, end=' ')
        print(len(h.pread(512, 0)))
      end = 2 ** 30
      attempt('${big.uri}', lambda h: h.pread(2, end - 1), lambda h: h.pwrite(b'xx', end - 1), lambda h: h.zero(2, end - 1),
        lambda h: h.trim(2, end - 1), lambda h: h.pread(1, 2 ** 64 - 1), lambda h: h.pread(0, 0), lambda h: h.pwrite(b'x', 0, 0x80),
        lambda h: h.zero(end, 0))
      attempt('${fixed.uri}', lambda h: h.pwrite(b'x' * 70000, 0), lambda h: h.zero(1, 0), lambda h: h.trim(1, 0))
      attempt('${slow.uri}', lambda h: h.zero(1, 0, nbd.CMD_FLAG_FAST_ZERO), lambda h: h.flush(), lambda h: h.pwrite(b'x', 0, 1))
      `,
    );
    expect(printed.split('\n')).toEqual([
      'EINVAL ENOSPC ENOSPC EINVAL EINVAL EINVAL EINVAL ok 512',
      'EPERM EPERM EPERM 512',
      'ENOTSUP EINVAL EINVAL 512',
    ]);
    expect(big.logged).toContain('error: client 1: read 2 bytes at 1073741823: the disk ends at 1073741824');
  });

  test("a source's error code reaches the client, and its cause the log", async () => {
    const codes = ['EDQUOT', 'EROFS', 'ENOENT', 'ENOTSUP'];
    const read = (_, offset) => Promise.reject(failure(codes[offset]));
    const { uri, logged } = await startServer([bare({ read })]);
    const program = 'for at in range(4):\n  try: h.pread(1, at)\n  except nbd.Error as error: print(error.errno)';
    expect((await python(uri, program)).split('\n')).toEqual(['ENOSPC', 'EPERM', 'EIO', 'EINVAL']);
    expect(logged).toContain('error: client 1: read 1 bytes at 2: a test’s ENOENT');
  });

  test('a client is turned away by preconnect, and learns nothing of why an export failed to open', async () => {
    const peers = [];
    const preconnect = (_, { peer }) => peers.push(peer) === 1 && Promise.reject(new Error('not you'));
    const { uri, logged } = await startServer([
      bare({}, { preconnect, open: () => Promise.reject(new Error('/secret')) }),
    ]);
    expect((await run('nbdinfo', [uri])).status).toBe(1);
    const second = await run('qemu-img', ['info', uri]);
    expect(second.stderr).toContain("see the server's log");
    expect(second.stderr).not.toContain('/secret');
    expect(logged).toEqual(
      expect.arrayContaining(['error: client 1: dropped: not you', 'error: client 2: open export "": /secret']),
    );
    expect(peers[0]).toEqual({ family: 'unix', pid: expect.any(Number), uid: process.getuid(), gid: process.getgid() });
  });
});
