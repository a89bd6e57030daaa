import { chmodSync, existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FieldReader, OpenFlag, Packet, Status } from '../../../src/core/sftp/protocol.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { copy } from '../../../src/core/transfer/copy.js';
import { oddHost, packet, withoutExtensions } from '../../support/odd-sftp.js';
import { accepts, freePort, start, until } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { snapshot } from '../../support/trees.js';
import { bench, MiB } from './support.js';

const TREE = { 't/big': 3 * MiB, 't/small': 'small', 't/sub/empty': '' };

test('a server that returns fewer bytes than asked is asked again, and leaves no hole', async () => {
  const host = oddHost(({ type, id, fields, forward }) => {
    if (type !== Packet.READ) return undefined;
    const [handle, offset, length] = [fields.bytes(), fields.uint64(), fields.uint32()];
    return forward(packet(type, id, (f) => f.string(handle).uint64(offset).uint32(Math.min(length, 30_001))));
  });
  const { copy, from, to } = bench(TREE);
  expect((await copy('down', host, 't')).errors).toEqual([]);
  expect(snapshot(to)).toEqual(snapshot(from));
});

test('a directory reply above 256 KiB is read', async () => {
  let largest = 0;
  const host = oddHost(async ({ type, id, forward }) => {
    if (type !== Packet.READDIR) return undefined;
    const replies = [];
    let reply = await forward();
    for (; reply[0] === Packet.NAME; reply = await forward()) replies.push(reply);
    if (replies.length === 0) return reply;
    const count = replies.reduce((total, each) => total + each.readUInt32BE(5), 0);
    const merged = Buffer.concat([
      packet(Packet.NAME, id, (f) => f.uint32(count)),
      ...replies.map((each) => each.subarray(9)),
    ]);
    largest = Math.max(largest, merged.length);
    return merged;
  });
  const { copy } = bench(
    Object.fromEntries(Array.from({ length: 600 }, (_, i) => [`t/${String(i).padEnd(240, 'x')}`, ''])),
  );
  const { events } = await copy('down', host, 't', { dryRun: true });
  expect([events.length, largest > 256 * 1024]).toEqual([600, true]);
});

const refusesRenameOntoFiles = ({ type, fields, refuse }) => {
  if (type !== Packet.EXTENDED || !fields.string().startsWith('posix-rename')) return undefined;
  fields.string();
  return existsSync(fields.string()) ? refuse(Status.FAILURE) : undefined;
};

test.for([
  ['refuses SETSTAT', () => oddHost(undefined, { flags: ['-P', 'setstat,fsetstat'] })],
  ['refuses rename onto a file', () => oddHost(refusesRenameOntoFiles)],
  ['has no extensions', () => oddHost(withoutExtensions)],
  [
    'allows little more than open and write',
    () => oddHost(undefined, { flags: ['-p', 'stat,lstat,open,write,close,mkdir'] }),
  ],
  ['prints text before SFTP starts', () => oddHost(undefined, { preamble: 'Welcome!\nYou have mail.\n' })],
])('to a server that %s, the data arrives, over a longer file too, with no warning', async ([, makeHost]) => {
  const { copy, from, to } = bench(TREE);
  writeFiles(to, { 't/small': 'a longer, older file' });
  chmodSync(`${to}/t/small`, 0o664);
  expect(await copy('up', makeHost(), 't')).toMatchObject({ errors: [], warnings: [] });
  expect([snapshot(to), statSync(`${to}/t/small`).mode & 0o777]).toEqual([snapshot(from), 0o664]);
});

test('a server that refuses SETSTAT gets one warning if -p was asked for', async () => {
  const { copy, from, to } = bench(TREE);
  const { errors, warnings } = await copy('up', oddHost(undefined, { flags: ['-P', 'setstat,fsetstat'] }), 't', {
    preserve: true,
  });
  expect([errors, warnings, snapshot(to)]).toEqual([
    [],
    [expect.stringContaining('did not take its mode or times')],
    snapshot(from),
  ]);
});

/** Takes writes only in order, each file through one handle, and lets nothing be read. */
function gateway({ extensions, dropLastWrite = false }) {
  const next = new Map();
  let upset = extensions;
  return oddHost(async (request) => {
    const { type, fields, refuse, forward } = request;
    if (type === Packet.INIT && !extensions) return withoutExtensions(request);
    if (type === Packet.OPEN) {
      fields.string();
      if (!(fields.uint32() & OpenFlag.CREATE)) return refuse(Status.PERMISSION_DENIED);
      const reply = await forward();
      next.set(new FieldReader(reply.subarray(5)).string(), 0);
      return reply;
    }
    if (type !== Packet.WRITE) return undefined;
    const [handle, offset, { length }] = [fields.string(), fields.uint64(), fields.bytes()];
    // Blocks may happen to come in order, so one that passes for a real server objects once in any case.
    if (offset !== next.get(handle) || (upset && offset > MiB)) {
      upset = false;
      return refuse(Status.FAILURE);
    }
    next.set(handle, offset + length);
    return dropLastWrite && offset + length === 3 * MiB ? refuse(Status.OK) : undefined;
  });
}

test.for([false, true])(
  'a gateway gets its writes in order on one handle (posing as OpenSSH: %s)',
  async (extensions) => {
    const { copy, from, to } = bench(TREE);
    expect((await copy('up', gateway({ extensions }), 't')).errors).toEqual([]);
    expect(snapshot(to)).toEqual(snapshot(from));
  },
);

test('a file that ends up with the wrong size is a failure that says what is left', async () => {
  const { failures } = await bench(TREE).copy('up', gateway({ extensions: false, dropLastWrite: true }), 't/big');
  expect(failures[0].error).toMatchObject({
    message: expect.stringContaining('after 3145728 were written'),
    hint: expect.stringContaining('in place'),
  });
});

test('a close that fails is a failure, and the old file stays', async () => {
  const { copy, to } = bench({ f: 'new' });
  writeFiles(to, { f: 'old' });
  let written = false;
  const host = oddHost(({ type, refuse }) => {
    const failing = type === Packet.CLOSE && written;
    if ([Packet.WRITE, Packet.CLOSE].includes(type)) written = type === Packet.WRITE;
    return failing ? refuse(Status.FAILURE) : undefined;
  });
  expect((await copy('up', host, 'f')).errors).toEqual(['close "odd:to/f": the server reports a failure']);
  expect([Object.keys(snapshot(to)), readFileSync(`${to}/f`, 'utf8')]).toEqual([['f'], 'old']);
});

test.for(['../escaped', 'a/b', '/absolute', ''])('the name "%s" from a server is refused', async (name) => {
  const host = oddHost(async ({ type, id, forward }) => {
    if (type !== Packet.READDIR) return undefined;
    const reply = await forward();
    return reply[0] === Packet.NAME
      ? packet(Packet.NAME, id, (f) => f.uint32(1).string(name).string('').attributes({ size: 1, mode: 0o100644 }))
      : reply;
  });
  const { copy, to } = bench({ 't/a/b': 'b', escaped: 'x' });
  expect((await copy('down', host, 't')).errors).toEqual([
    `list "odd:from/t": the server sent the unsafe name "${name}"`,
  ]);
  expect(snapshot(to)).toEqual({ t: 'folder' });
});

test('text in place of SFTP is named as the cause', async () => {
  const sshd = await startSshd({ settings: ['ForceCommand echo This account is not available.'] });
  const copying = bench(TREE).copy('up', await resolveHost('near', { configFile: sshd.config }), 't');
  await expect(copying).rejects.toMatchObject({
    message: 'start SFTP on "near": the server printed "This account is not available." in place of SFTP 3',
    hint: expect.stringContaining('login script'),
  });
});

test('in an SFTP-only chroot everything works, and --verify reads back', async () => {
  // sshd wants every folder above a chroot closed to others, which /tmp is not.
  const jail = scratchFolder('/run');
  mkdirSync(`${jail}/in`);
  const sshd = await startSshd({ settings: [`ChrootDirectory ${jail}`, 'ForceCommand internal-sftp'] });
  const relay = await sshd.addLink('jail');
  const host = await resolveHost('jail', { configFile: sshd.config });
  const { from, to } = bench(TREE);
  const options = { recursive: true, preserve: true, verify: true };
  expect((await copy([{ path: `${from}/t` }], { host, path: '/in' }, options).done).failures).toEqual([]);
  expect(relay.bytesDown).toBeGreaterThan(3 * MiB);
  expect((await copy([{ host, path: '/in/*' }], { path: to }, options).done).failures).toEqual([]);
  expect(snapshot(to, { modes: true, times: true })).toEqual(snapshot(from, { modes: true, times: true }));
});

test("rclone's server takes and gives a tree, and has a file replaced", async () => {
  const { hostKey, identity, config, addHost } = await startSshd();
  const [served, port] = [writeFiles(scratchFolder(), { 't/small': 'a longer, older file' }), await freePort()];
  start('rclone', [
    'serve',
    'sftp',
    served,
    '--config=',
    `--addr=127.0.0.1:${port}`,
    `--key=${hostKey}`,
    `--authorized-keys=${identity}.pub`,
  ]);
  await until(() => accepts(port));
  addHost('rclone', port);
  const host = await resolveHost('rclone', { configFile: config });
  const { from, to } = bench(TREE);
  expect(
    (await copy([{ path: `${from}/t` }], { host, path: '/' }, { recursive: true, verify: true }).done).failures,
  ).toEqual([]);
  expect((await copy([{ host, path: '/t' }], { path: to }, { recursive: true }).done).failures).toEqual([]);
  expect([snapshot(served), snapshot(to)]).toEqual([snapshot(from), snapshot(from)]);
});
