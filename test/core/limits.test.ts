// The limits of docs/limits.md that no test of their own subject reaches.
import { once } from 'node:events';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { readHostsFile } from '../../src/core/dist/hosts-file.js';
import { glob } from '../../src/core/files/glob.js';
import { expandBraces } from '../../src/core/files/wildcards.js';
import { readSocksRequest } from '../../src/core/forward/socks.js';
import { Uplink } from '../../src/core/forward/uplink.js';
import { crc32 } from '../../src/core/nbd/formats/crc32.js';
import { findPartition } from '../../src/core/nbd/formats/partitions.js';
import { findTarEntry } from '../../src/core/nbd/formats/tar.js';
import { readXzIndex } from '../../src/core/nbd/formats/xz-index.js';
import { Cookies } from '../../src/core/nbd/plugins/curl/cookies.js';
import { readPskFile } from '../../src/core/nbd/psk.js';
import { NbdServer } from '../../src/core/nbd/server/server.js';
import { certificatesIn } from '../../src/core/nbd/trust.js';
import { SftpClient } from '../../src/core/sftp/client.js';
import { Packet } from '../../src/core/sftp/protocol.js';
import { readFolder } from '../../src/core/shell/entries.js';
import { Message } from '../../src/core/ssh/channels/messages.js';
import { Agent } from '../../src/core/ssh/keys/agent.js';
import { oddHost, packet } from '../support/odd-sftp.js';
import { run } from '../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../support/scratch.js';
import { enter, sourceOf } from './nbd/formats/samples.js';
import { startStack } from './nbd/support/stack.js';
import { scriptedServer } from './ssh/channels/scripted-server.js';
import { hostAt, hostWith, refusal } from './ssh/login/support/login.js';
import { rounds, startScripted } from './ssh/login/support/scripted-server.js';
import { bench } from './transfer/support.js';

const MiB = 2 ** 20;
const quietStream = () => new Duplex({ read() {}, write: (_piece, _encoding, done) => done() });
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

test.for([
  ['a config', (path) => hostWith('h', [], { configFile: path })],
  ['a list of nodes', readHostsFile],
  ['pre-shared keys', readPskFile],
  ['cookies', (path) => new Cookies().load('cookiefile', path, new URL('http://host.test'), expect.unreachable)],
  ['certificates', (path) => certificatesIn('cainfo=', path)],
])('an endless file given for %s is refused by name', async ([, read]) => {
  await expect(async () => read('/dev/zero')).rejects.toThrow(/"\/dev\/zero".*larger than 16\.0 MiB/);
});

describe('a login', () => {
  const withConfig = (name, files) =>
    hostWith(name, [], { configFile: `${writeFiles(scratchFolder(), files)}/config` });

  test('may include 10,000 files', async () => {
    const including = (count) => withConfig('h', { config: `Include ${'/dev/null '.repeat(count)}` });
    await including(10_000);
    await expect(including(10_001)).rejects.toThrow('line 1: more than 10000 files are included');
  });

  test('may pass 16 jump hosts', async () => {
    const through = (count) => withConfig('h', { config: `Host h\nProxyJump ${times(count, (i) => `gate${i}`)}` });
    await through(16);
    await expect(through(17)).rejects.toThrow('more than 16 hosts');
  });

  test('refuses more than 100 questions at once', async () => {
    const server = await startScripted(rounds([{ prompts: times(101, () => ({ prompt: '?', echo: false })) }]));
    const prompter = { ask: expect.unreachable };
    expect((await refusal(hostAt(server, [], { prompter }))).message).toContain('more than 100 questions at once');
  });

  test("refuses an agent's reply above 256 KiB", async () => {
    const path = `${scratchFolder()}/agent`;
    const server = createServer((socket) => socket.on('error', () => {}).write(Buffer.of(0, 4, 0, 1)));
    await once(server.listen(path), 'listening');
    onCleanUp(() => server.close());
    await expect(new Agent(path).list()).rejects.toThrow("the agent's reply is too long");
  });
});

describe('a server', () => {
  test('may open 16,384 channels', async () => {
    const server = scriptedServer({ route: () => () => {} });
    for (let id = 0; id <= 16_384; id++) server.say(Message.channelOpen, 'forwarded-tcpip', id, MiB, 32_768);
    expect((await server.take(Message.openFailure)).map((fields) => fields.uint32())).toEqual([16_384]);
  });

  test('that lists more than ten million entries in a folder is refused', async () => {
    const host = oddHost(({ type, id }) =>
      type === Packet.READDIR && host.count(type) === 2
        ? packet(Packet.NAME, id, (fields) => fields.uint32(10_000_000))
        : undefined,
    );
    const { errors } = await bench({ 't/a': 'a' }).copy('down', host, 't');
    expect(errors).toEqual(['list "odd:from/t": it has more than ten million entries']);
  });

  test('may print 64 KiB before SFTP starts', async () => {
    const start = (length) => {
      const stream = quietStream();
      const starting = SftpClient.start(stream, 'odd');
      for (const piece of ['x'.repeat(length), Buffer.of(0, 0, 0, 5, 2, 0, 0, 0, 3)])
        stream.emit('data', Buffer.from(piece));
      return starting;
    };
    await start(65_536);
    await expect(start(65_537)).rejects.toThrow('in place of SFTP 3');
  });

  test('whose listing never ends fills neither a pattern nor ls', async () => {
    const batch = times(100_000, () => ({ name: 'a', attributes: {} }));
    const files = {
      label: (path) => path,
      *list() {
        for (;;) yield batch;
      },
    };
    const call = { signal: new AbortController().signal, remote: { files }, ask: (work) => work(files) };
    await expect(readFolder(call, '/')).rejects.toThrow('more than a million entries');
    await expect(glob(files, '*')).rejects.toThrow('more than a million names match');
  });
});

describe('a copy', () => {
  test('goes 256 folders deep', async () => {
    const { copy, from } = bench();
    mkdirSync(`${from}/t${'/d'.repeat(257)}`, { recursive: true });
    const { errors } = await copy('up', oddHost(), 't', { dryRun: true });
    expect(errors).toEqual([`copy "from/t${'/d'.repeat(257)}": folders are nested more than 256 deep`]);
  });

  test('follows 40 links at the target', async () => {
    const through = async (count) => {
      const { copy, to } = bench({ 0: 'new' });
      for (let i = 0; i < count; i++) symlinkSync(`${i + 1}`, `${to}/${i}`);
      return (await copy('down', oddHost(), '0')).errors;
    };
    expect([await through(40), await through(41)]).toEqual([[], ['write "to/0": too many levels of symbolic links']]);
  });

  test('takes a pattern with 10,000 alternatives', () => {
    const pattern = '{0,1,2,3,4,5,6,7,8,9}'.repeat(4);
    expect(expandBraces(pattern)).toHaveLength(10_000);
    expect(() => expandBraces(`${pattern}{a,b}`)).toThrow('more than 10,000 alternatives');
  });
});

describe('a tunnel', () => {
  test('takes a SOCKS name of 255 bytes', async () => {
    const named = (length) => {
      const client = quietStream();
      client.push(Buffer.from(`\x04\x01\0\x50\0\0\0\x01\0${'a'.repeat(length)}\0`));
      return readSocksRequest(client, 60_000);
    };
    expect((await named(255)).target.host).toHaveLength(255);
    await expect(named(256)).rejects.toThrow('longer than 255 bytes');
  });

  test('lets 1,024 clients wait for the link', async () => {
    const uplink = new Uplink(60_000);
    const waiting = times(1024, () => uplink.dial({ path: '/target' }));
    await expect(uplink.dial({ path: '/target' })).rejects.toThrow('there is no connection');
    uplink.attach({ closed: new Promise(() => {}), dial: async () => 'served' });
    expect(new Set(await Promise.all(waiting))).toEqual(new Set(['served']));
  });
});

describe('a disk', () => {
  test('has 256 clients at once', async () => {
    const { stack, log, logged } = await startStack(['null', '1K']);
    const server = new NbdServer(stack, { log });
    const clients = times(257, quietStream);
    const served = clients.map((client) => server.serve(client));
    expect(clients.findIndex(({ destroyed }) => destroyed)).toBe(256);
    expect(logged).toContain('error: a client was turned away: there are 256 already');
    for (const client of clients) client.destroy();
    await Promise.all(served);
  });

  test('has 1,024 logical partitions', async () => {
    const disk = Buffer.alloc(1100 * 512);
    enter(disk, 0, 0, 5, 1, 1099);
    for (let sector = 1; sector < 1090; sector++) {
      enter(disk, sector, 0, 0x83, 1, 1);
      enter(disk, sector, 1, 5, sector, 1);
    }
    expect(await findPartition(sourceOf(disk), 4 + 1024)).toMatchObject({ offset: 1025 * 512 });
    await expect(findPartition(sourceOf(disk), 4 + 1025)).rejects.toThrow('more than 1024 logical partitions');
  });

  test('with a GPT table above 4 MiB is refused before that is read', async () => {
    const disk = Buffer.alloc(1024);
    enter(disk, 0, 0, 0xee, 1, 1);
    disk.write('EFI PART', 512);
    for (const [at, value] of Object.entries({ 12: 92, 80: 32_769, 84: 128 }))
      disk.writeUInt32LE(value, 512 + Number(at));
    disk.writeUInt32LE(crc32(disk.subarray(512, 512 + 92)), 512 + 16);
    await expect(findPartition({ ...sourceOf(disk), size: 2 ** 40 }, 1)).rejects.toThrow('claims 32769 entries of 128');
  });

  test('in an archive with an extended header above 1 MiB is refused', async () => {
    const header = Buffer.alloc(512).fill(' ', 148, 156).fill('x', 156, 157);
    header.write((MiB + 1).toString(8), 124);
    header.write(header.reduce((sum, byte) => sum + byte, 0).toString(8), 148);
    await expect(findTarEntry(sourceOf(header), 'disk')).rejects.toThrow('is above 1 MiB');
  });

  test('in an xz file whose index claims more than a million blocks is refused before that is read', async () => {
    const { bytes } = await run('xz', ['-0'], { input: 'data' });
    const footer = bytes.subarray(-12);
    footer.writeUInt32LE(5 * MiB, 4);
    footer.writeUInt32LE(crc32(footer.subarray(4, 10)));
    await expect(readXzIndex(sourceOf(bytes))).rejects.toThrow('more than 1000000 blocks');
  });

  test('on a web server keeps 3,000 of its cookies, of 4 KiB each', async () => {
    const [cookies, url] = [new Cookies(), new URL('http://host.test')];
    cookies.receive(url, [`large=${'x'.repeat(4096)}`, ...times(3001, (i) => `c${i}=1`)]);
    expect(cookies.headerFor(url)).toBe(times(3000, (i) => `c${i}=1`).join('; '));
  });
});

test("a node's name may have 1,024 characters", () => {
  const path = `${scratchFolder()}/hosts`;
  writeFileSync(path, 'n'.repeat(1024));
  expect(readHostsFile(path)).toHaveLength(1);
  writeFileSync(path, 'n'.repeat(1025));
  expect(() => readHostsFile(path)).toThrow('a name is over 1024 characters');
});
