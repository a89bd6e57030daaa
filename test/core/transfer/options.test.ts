import {
  chmodSync,
  linkSync,
  lstatSync,
  readFileSync,
  statSync,
  symlinkSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { Packet } from '../../../src/core/sftp/protocol.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { copy } from '../../../src/core/transfer/copy.js';
import { oddHost, packet, withoutExtensions } from '../../support/odd-sftp.js';
import { must, start } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { snapshot } from '../../support/trees.js';
import { bench, MiB } from './support.js';

let sshd;
beforeAll(async () => {
  sshd = await startSshd();
});

async function counted(name) {
  const relay = await sshd.addLink(name);
  return { relay, host: await resolveHost(name, { configFile: sshd.config }) };
}

describe.for(['up', 'down'])('going %s', (direction) => {
  test('--sync sends only what differs in size or time, and deletes nothing', async () => {
    const { copy, from, to } = bench({ 't/same': 'same', 't/touched': 'one', 't/longer': 'a' });
    await copy(direction, oddHost(), 't', { sync: true });
    writeFiles(from, { 't/touched': 'two', 't/longer': 'ab', 't/new': 'n' });
    utimesSync(`${from}/t/touched`, 1e9, 1e9);
    writeFiles(to, { extra: 'kept' });
    expect(await copy(direction, oddHost(), 't', { sync: true })).toMatchObject({
      filesCopied: 3,
      filesSkipped: 1,
      bytesSent: 6,
    });
    expect(snapshot(to, { times: true })).toEqual({ ...snapshot(from, { times: true }), extra: expect.any(String) });
  });

  test('--dry-run names the files and changes nothing', async () => {
    const { copy, root } = bench({ 't/a': 'a', 't/sub/b': 'bb' });
    const before = snapshot(root);
    const { events } = await copy(direction, oddHost(), 't', { dryRun: true });
    expect(events.map(({ outcome, size }) => `${outcome} ${size}`).sort()).toEqual(['planned 1', 'planned 2']);
    expect(snapshot(root)).toEqual(before);
  });

  test('--links copies links as they are, and never writes through one', async () => {
    const { copy, root, from, to } = bench({ 't/file': 'new', 't/folder/x': 'x' });
    symlinkSync('nowhere', `${from}/t/dangling`);
    symlinkSync('..', `${from}/t/loop`);
    writeFiles(root, { 'outside/file': 'outside', 'to/t/dangling': 'a file' });
    symlinkSync(`${root}/outside/file`, `${to}/t/file`);
    symlinkSync(`${root}/outside`, `${to}/t/folder`);
    const before = snapshot(`${root}/outside`);
    const { errors } = await copy(direction, oddHost(), 't', { links: true });
    expect(errors).toEqual([expect.stringMatching(/to\/t\/folder": a link has that name$/)]);
    expect(snapshot(`${to}/t`)).toMatchObject({
      dangling: '-> nowhere',
      loop: '-> ..',
      file: snapshot(`${from}/t`).file,
    });
    expect(snapshot(`${root}/outside`)).toEqual(before);
  });

  test('--sparse stores no zeros, at the end either', async () => {
    const { copy, from, to } = bench({
      f: Buffer.concat([Buffer.from('a'), Buffer.alloc(2 * MiB), Buffer.from('b'), Buffer.alloc(MiB)]),
    });
    const { bytesSent } = await copy(direction, oddHost(), 'f', { sparse: true });
    expect([snapshot(to), bytesSent, statSync(`${to}/f`).blocks * 512 < MiB / 4]).toEqual([snapshot(from), 8192, true]);
  });

  test('--inplace and a pipe at the target keep the very file', async () => {
    const { copy, from, to } = bench({ f: 'new', pipe: 3 * MiB });
    const { ino } = statSync(`${writeFiles(to, { f: 'older and longer' })}/f`);
    await copy(direction, oddHost(), 'f', { inPlace: true });
    expect([statSync(`${to}/f`).ino, readFileSync(`${to}/f`, 'utf8')]).toEqual([ino, 'new']);
    await must('mkfifo', [`${to}/pipe`]);
    const reader = start('cat', [`${to}/pipe`]);
    expect((await copy('down', direction === 'down' ? oddHost() : undefined, 'pipe')).errors).toEqual([]);
    expect([(await reader.done).bytes.equals(readFileSync(`${from}/pipe`)), lstatSync(`${to}/pipe`).isFIFO()]).toEqual([
      true,
      true,
    ]);
  });

  test('--verify has the server work out the checksum', async () => {
    const { relay, host } = await counted(`verify-${direction}`);
    const { errors } = await bench({ "it's": 4 * MiB }).copy(direction, host, "it's", { verify: true });
    expect([errors, Math.floor((relay.bytesUp + relay.bytesDown) / MiB)]).toEqual([[], 4]);
  });
});

test('--verify catches a server that stores the wrong bytes, and the old file stays', async () => {
  const host = oddHost(({ type, id, fields, forward }) => {
    if (type !== Packet.WRITE) return undefined;
    const [handle, offset, data] = [fields.bytes(), fields.uint64(), fields.bytes()];
    return forward(
      packet(type, id, (f) =>
        f
          .string(handle)
          .uint64(offset)
          .string(Buffer.from(data).fill(7, 0, 1)),
      ),
    );
  });
  const { copy: copyFile, to } = bench({ f: 'new' });
  const before = snapshot(writeFiles(to, { f: 'old' }));
  expect((await copyFile('up', host, 'f', { verify: true })).errors).toEqual([
    `copy "from/f": the copy's checksum differs`,
  ]);
  const { failures } = await copy(
    [{ stream: Readable.from([Buffer.from('new')]) }],
    { host, path: `${to}/f` },
    { verify: true },
  ).done;
  expect([failures[0].error.message, snapshot(to)]).toEqual([expect.stringContaining('checksum differs'), before]);
});

test.for([
  [['*.o'], 'a.c build/x src/build src/f (1) src/keep.c'],
  [['build/'], '.b.o a.c a.o src/build src/f (1) src/keep.c src/y.o'],
  [['/a.*', 'src/*.{o,c}', 'f (1)'], '.b.o build/x src/build'],
  [['t/src', 't/*.o', '/t'], 'a.c build/x'],
])('--exclude %j leaves %s', async ([exclude, kept]) => {
  const names = ['a.c', 'a.o', '.b.o', 'build/x', 'src/build', 'src/y.o', 'src/keep.c', 'src/f (1)'];
  const host = await resolveHost('near', { configFile: sshd.config });
  for (const protocol of ['sftp', 'scp']) {
    const { copy, to } = bench(Object.fromEntries(names.map((name) => [`t/${name}`, 'x'])));
    expect((await copy('down', host, 't', { exclude, protocol })).errors).toEqual([]);
    const files = Object.entries(snapshot(`${to}/t`)).filter(([, content]) => content !== 'folder');
    expect(
      files
        .map(([name]) => name)
        .sort()
        .join(' '),
    ).toBe(kept);
  }
});

test.for(['sftp', 'scp'])('--exclude leaves out a folder that is itself a source (%s)', async (protocol) => {
  const host = await resolveHost('near', { configFile: sshd.config });
  const { copy, to } = bench({ 'node_modules/x': 'x', 'src/y': 'y' });
  const { errors } = await copy('down', host, '*', { exclude: ['node_modules'], protocol });
  expect([errors, Object.keys(snapshot(to)).sort()]).toEqual([[], ['src', 'src/y']]);
});

test('--dry-run leaves a link that a real run would have to remove first', async () => {
  const { copy, to } = bench({ 't/f': 'new' });
  symlinkSync('other', `${writeFiles(to, { 't/other': 'o' })}/t/f`);
  const before = snapshot(to);
  const { events } = await copy('up', oddHost(withoutExtensions), 't', { dryRun: true, links: true });
  expect([events.map(({ outcome }) => outcome), snapshot(to)]).toEqual([['planned'], before]);
});

test('a device is flushed for --fsync, and refused for --verify before it is written', async () => {
  const { from, stateFolder } = bench({ f: 'f' });
  const extensions = [];
  const host = oddHost(({ type, fields }) => void (type === Packet.EXTENDED && extensions.push(fields.string())));
  const toDevice = (options) =>
    copy([{ path: `${from}/f` }], { host, path: '/dev/null' }, { stateFolder, ...options }).done;
  const { failures } = await toDevice({ verify: true });
  expect([failures[0].error.message, host.count(Packet.WRITE)]).toEqual([
    'verify "odd:/dev/null": it is not a regular file',
    0,
  ]);
  expect((await toDevice({ fsync: true })).failures).toEqual([]);
  expect(extensions).toContain('fsync@openssh.com');
});

test.for([
  ['input', { sync: true }, '--sync'],
  ['input', { intoFolder: true }, '-d'],
  ['output', { sync: true }, '--sync'],
  ['output', { fsync: true }, '--fsync'],
  ['output', { sparse: true }, '--sparse'],
])('standard %s refuses %j by name', async ([end, options, name]) => {
  const [file, stream] = [{ path: `${bench({ f: 'f' }).from}/f` }, { stream: new PassThrough() }];
  const { done } = end === 'input' ? copy([stream], file, options) : copy([file], stream, options);
  await expect(done).rejects.toThrow(`${name} is not supported with standard ${end}`);
});

test.for([
  ['grows', 'older', []],
  ['is written anew, and longer', 'newer', ['it changed while it was being copied']],
])('a source that %s while it goes to a stream', async ([, content, reasons]) => {
  const { from } = bench({ f: 'old' });
  const stream = new PassThrough().once('data', () => writeFileSync(`${from}/f`, content));
  const { failures } = await copy([{ path: `${from}/f` }], { stream }).done;
  expect(failures.map(({ error }) => error.reason)).toEqual(reasons);
});

test('--fsync syncs before the rename, and is refused where the server cannot', async () => {
  const extensions = [];
  const host = oddHost(
    ({ type, fields }) => void (type === Packet.EXTENDED && extensions.push(fields.string().replace(/@.*/, ''))),
  );
  await bench({ f: 'f' }).copy('up', host, 'f', { fsync: true });
  expect(extensions).toEqual(['limits', 'fsync', 'posix-rename']);
  await expect(bench({ f: 'f' }).copy('up', oddHost(withoutExtensions), 'f', { fsync: true })).rejects.toThrow(
    'lacks fsync@openssh.com',
  );
});

test('a server cannot make a file setuid or setgid, even with -p', async () => {
  const { copy, from, to } = bench({ f: 'f' });
  chmodSync(`${from}/f`, 0o6755);
  await copy('down', oddHost(), 'f', { preserve: true });
  expect(statSync(`${to}/f`).mode & 0o7777).toBe(0o755);
});

test('a file with another hard link is written in place', async () => {
  const { copy, to } = bench({ f: 'new' });
  linkSync(`${writeFiles(to, { f: 'older' })}/f`, `${to}/twin`);
  await copy('down', oddHost(), 'f');
  expect(readFileSync(`${to}/twin`, 'utf8')).toBe('new');
});

test('between two paths of one host, the server copies and the bytes stay there', async () => {
  const { relay, host } = await counted('within');
  const { from, to } = bench({ f: 5 * MiB });
  await copy([{ host, path: `${from}/f` }], { host, path: to }).done;
  expect([snapshot(to), relay.bytesUp + relay.bytesDown < MiB / 8]).toEqual([snapshot(from), true]);
});

test('two names that share an address are not taken for one machine', async () => {
  const [first, second] = ['first', 'second'].map((name) => Object.assign(oddHost(), { name }));
  const { from, to } = bench({ f: 'f' });
  await copy([{ host: first, path: `${from}/f` }], { host: second, path: to }).done;
  expect([first.count(Packet.WRITE), second.count(Packet.WRITE), snapshot(to)]).toEqual([0, 1, snapshot(from)]);
});

test('streams go in and out in order', async () => {
  const host = await resolveHost('near', { configFile: sshd.config });
  const { from, to } = bench({ f: 5 * MiB + 1, g: 'tail' });
  const data = readFileSync(`${from}/f`);
  await copy(
    [{ stream: Readable.from([data.subarray(0, 5), data.subarray(5)]) }],
    { host, path: `${to}/f` },
    { verify: true },
  ).done;
  const stream = new PassThrough();
  const output = buffer(stream);
  const { failures } = await copy([{ host, path: `${to}/f` }, { path: `${from}/g` }], { stream }, { verify: true })
    .done;
  stream.end();
  expect([failures, (await output).equals(Buffer.concat([data, Buffer.from('tail')]))]).toEqual([[], true]);
});

test('-l never lets more through than the time allows', async () => {
  const { elapsedMs } = await bench({ f: MiB }).copy('up', oddHost(), 'f', { bytesPerSecond: MiB });
  expect(elapsedMs).toBeGreaterThan(800);
});

test('a file above 4 GiB arrives with its far end in place', async () => {
  const { copy, from, to } = bench();
  // Reading a hole costs nothing there, whereas a disk's cache would fill with 4 GiB of zeros.
  const source = `${writeFiles(scratchFolder('/dev/shm'), { f: 'start' })}/f`;
  truncateSync(source, 4 * 1024 * MiB + 5);
  writeFileSync(source, 'end', { flag: 'a' });
  symlinkSync(source, `${from}/f`);
  expect((await copy('up', oddHost(), 'f', { sparse: true })).errors).toEqual([]);
  expect([statSync(`${to}/f`).size, await must('tail', ['-c', '4', `${to}/f`])]).toEqual([4 * 1024 * MiB + 8, '\0end']);
});
