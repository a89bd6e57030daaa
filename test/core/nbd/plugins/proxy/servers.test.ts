import { randomBytes } from 'node:crypto';
import { copyFileSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { freePort, must, until } from '../../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../../support/scratch.js';
import { startSshd } from '../../../../support/sshd.js';
import { makeAuthority } from '../../support/authority.js';
import { describeBlockDevice } from '../../support/conformance.js';
import { startServer } from '../../support/server.js';
import { openDisk, readDisk, startStack } from '../../support/stack.js';
import { startNbdkit } from '../../support/upstream.js';

const content = Buffer.concat([randomBytes(131_072), Buffer.alloc(131_072), randomBytes(65_536)]);
const newImage = () => join(writeFiles(scratchFolder(), { 'a disk': content }), 'a disk');
const image = newImage();
const readAll = async (words, options = {}) => readDisk(await openDisk(['nbd', ...words], options));
const expectServed = async (words, options = {}) => expect((await readAll(words, options)).equals(content)).toBe(true);
let certificates;
let sshd;

beforeAll(async () => {
  [certificates, sshd] = await Promise.all([makeAuthority(), startSshd()]);
});

const overNbdkit = (flags, words) => async () => {
  const { socket } = await startNbdkit([...flags(), 'file', newImage()]);
  return { words: ['nbd', `socket=${socket}`, ...words()], content };
};
const none = () => [];
const brief = { operations: 150 };
describeBlockDevice('nbd to nbdkit', overNbdkit(none, none));
// In oldstyle, nbdkit 1.32 offers TRIM and CACHE and then refuses them, so tsh's own server stands in here.
describeBlockDevice(
  'nbd to an oldstyle server',
  async () => {
    const { uri } = await startServer(['file', newImage()], { oldstyle: true });
    return { words: [uri, 'shared=true'], content };
  },
  brief,
);
describeBlockDevice(
  'nbd over TLS',
  overNbdkit(
    () => ['--tls=require', `--tls-certificates=${certificates}`],
    () => [`tls-certificates=${certificates}`],
  ),
  brief,
);
describeBlockDevice(
  'nbd via SSH',
  overNbdkit(none, () => ['via=near', `config=${sshd.config}`]),
  brief,
);
// Not qcow2: with qemu 7.2, writes, zeroes and trims that share one of its clusters at once give wrong bytes.
describeBlockDevice(
  'nbd to the command qemu-nbd',
  () => ({ words: ['nbd', `command= qemu-nbd -f raw --discard=unmap --cache=unsafe '${newImage()}' `], content }),
  brief,
);

test('a qcow2 image is served through qemu-nbd', async () => {
  const qcow2 = join(scratchFolder(), 'disk.qcow2');
  await must('qemu-img', ['convert', '-f', 'raw', '-O', 'qcow2', image, qcow2]);
  await expectServed([`command=qemu-nbd -f qcow2 '${qcow2}'`]);
});

describe.concurrent('the server', () => {
  test.for(['--oldstyle', '--no-sr', '--mask-handshake=0', '--mask-handshake=1'])(
    'may be an nbdkit with %s',
    async (flag) => {
      await expectServed([`socket=${(await startNbdkit([flag, 'file', image])).socket}`]);
    },
  );

  test('is named by hostname= and port=, or by a URI', async () => {
    const port = await freePort();
    await startNbdkit(['file', `dir=${join(image, '..')}`], { port });
    await expectServed(['hostname=127.0.0.1', `port=${port}`, 'export=a disk']);
    await expectServed([`nbd://127.0.0.1:${port}/a%20disk`]);
    await expect(readAll([`nbd://127.0.0.1:${port}/other`])).rejects.toThrow(
      `connect to "127.0.0.1:${port}": the server refused the export "other": it has no such export`,
    );
  });

  test('decides what is offered, and its extents, block sizes and errors pass through', async () => {
    const { socket } = await startNbdkit([
      ...[
        '-r',
        '--filter=error',
        '--filter=blocksize-policy',
        '--filter=exportname',
        'data',
        '1 @65536 2',
        'size=128K',
      ],
      ...['blocksize-minimum=512', 'exportdesc=fixed:Two bytes', 'error-pread=ENOMEM', 'error-pread-rate=1'],
    ]);
    const disk = await openDisk(['nbd', `socket=${socket}`]);
    expect(disk).toMatchObject({ description: 'Two bytes', blockSize: { minimum: 512 }, multiConn: true });
    expect([disk.write, disk.trim, disk.zero]).toEqual([undefined, undefined, undefined]);
    const runs = [false, true, false, true].map((empty) => ({ length: 32_768, hole: empty, zero: empty }));
    expect(await disk.extents(0, disk.size)).toEqual(runs);
    expect(await disk.extents(0, disk.size, { one: true })).toEqual(runs.slice(0, 1));
    await expect(readDisk(disk, 0, 512)).rejects.toMatchObject({ code: 'ENOMEM' });
    await expect(readDisk(disk, 1, 512)).rejects.toThrow('only whole blocks of 512 bytes');
  });

  test('gets requests that are too long for it in pieces, at offsets past 4 GiB', async () => {
    const policy = ['blocksize-maximum=64K', 'blocksize-error-policy=error'];
    const disk = await openDisk([
      'nbd',
      `socket=${(await startNbdkit(['--filter=blocksize-policy', 'memory', '1T', ...policy])).socket}`,
    ]);
    await disk.write(content, 2 ** 33 + 1);
    expect((await readDisk(disk, 2 ** 33 + 1, content.length)).equals(content)).toBe(true);
    await disk.zero(2 ** 32, 2 ** 32 + 101, { mayTrim: true });
    expect(await readDisk(disk, 2 ** 33 + 1, 101)).toEqual(
      Buffer.concat([Buffer.alloc(100), content.subarray(100, 101)]),
    );
  });

  test('gives its list and its default export with dynamic-export=true, and else only the one export', async () => {
    const named = [
      'exportname=one',
      'exportname=two',
      'exportname-list=explicit',
      'default-export=two',
      'exportdesc=fixed:Text',
    ];
    const socket = `socket=${(await startNbdkit(['--filter=exportname', 'info', 'exportname', ...named])).socket}`;
    const dynamic = await startStack(['nbd', socket, 'dynamic-export=true']);
    expect((await dynamic.listExports()).map(({ name }) => name)).toEqual(['one', 'two']);
    expect(`${await readDisk(await dynamic.open({ exportName: '$(a) b' }))}`).toBe('$(a) b');
    expect(`${await readDisk(await dynamic.open())}`).toBe('two');
    const fixed = await startStack(['nbd', socket, 'export=one']);
    expect(await fixed.listExports()).toEqual([{ name: 'one' }]);
    expect(`${await readDisk(await fixed.open({ exportName: 'two' }))}`).toBe('one');
  });

  test('sees a connection for each client, or with shared=true one in all', async () => {
    for (const [shared, connections] of [
      [false, 2],
      [true, 1],
    ]) {
      const log = join(scratchFolder(), 'log');
      const { socket } = await startNbdkit(['--filter=log', 'null', '1M', `logfile=${log}`]);
      const served = await startStack(['nbd', `socket=${socket}`, `shared=${shared}`]);
      await (await served.open()).close();
      await readDisk(await served.open(), 0, 1);
      expect(readFileSync(log, 'utf8').match(/ Connect /g)).toHaveLength(connections);
    }
  });

  test('need not be there until a client comes, or with retry= until later still', async () => {
    const socket = join(scratchFolder(), 'socket');
    await expect(startStack(['nbd', `socket=${socket}`, 'shared=true'])).rejects.toThrow(
      `connect to "${socket}": no such file`,
    );
    const served = await startStack(['nbd', `socket=${socket}`, 'retry=60']);
    const opening = served.open();
    await until(() => served.logged.some((line) => line.includes('trying again')));
    await startNbdkit(['file', image], { socket });
    expect((await opening).size).toBe(content.length);
  });

  test('may die with requests waiting: they fail, and the next client gets a new shared connection', async () => {
    const port = await freePort();
    const first = await startNbdkit(['--filter=delay', 'file', image, 'rdelay=100'], { port });
    const served = await startStack([`nbd://127.0.0.1:${port}`, 'shared=true']);
    const disk = await served.open();
    const reads = Promise.allSettled([readDisk(disk), readDisk(disk)]);
    first.kill();
    expect((await reads).map(({ reason }) => reason.code)).toEqual(['EIO', 'EIO']);
    await first.done;
    await startNbdkit(['file', image], { port });
    expect((await readDisk(await served.open())).equals(content)).toBe(true);
    await expect(disk.flush()).rejects.toMatchObject({ code: 'EIO' });
  });

  test('behind via= is reached again after the SSH connection drops', async () => {
    const relay = await sshd.addLink('dropping');
    const port = await freePort();
    await startNbdkit(['file', image], { port });
    const served = await startStack([`nbd://127.0.0.1:${port}`, 'via=dropping', `config=${sshd.config}`]);
    const [disk] = [await served.open(), await served.open()];
    expect(relay.connections).toBe(1);
    relay.cut();
    await expect(readDisk(disk)).rejects.toMatchObject({ code: 'EIO' });
    expect((await readDisk(await served.open())).equals(content)).toBe(true);
  });

  test('behind via= is reached without any ssh config when config= is empty', async () => {
    const env = { ...process.env, HOME: writeFiles(scratchFolder(), { '.ssh/config': 'NoSuchKeyword yes\n' }) };
    const { socket } = await startNbdkit(['file', image]);
    const login = [`via=${sshd.user}@127.0.0.1`, `ssh-option=Port=${sshd.port}`, `identity=${sshd.identity}`];
    const words = [`socket=${socket}`, ...login, `ssh-option=UserKnownHostsFile=${sshd.knownHosts}`];
    await expect(readAll(words, { env, login: { env } })).rejects.toThrow(/NoSuchKeyword/i);
    await expectServed([...words, 'config='], { env, login: { env } });
  });
});

describe.concurrent('command=', () => {
  test('is a program with arg=, or a script that ends in exec; the server is gone after the stop', async () => {
    await expectServed(['command=nbdkit', 'arg=file', `arg=${image}`]);
    await expectServed([`command=LC_ALL=C nbdkit file "$(echo '${image}')" 2>&1`]);
    const pidFile = join(scratchFolder(), 'pid');
    const served = await startStack(['nbd', `command=echo $$ >${pidFile} && exec nbdkit null 1M`]);
    const process = `/proc/${Number(readFileSync(pidFile, 'utf8'))}`;
    expect(existsSync(process)).toBe(true);
    await served.stop();
    expect(existsSync(process)).toBe(false);
  });

  test.for([
    ['qemu-nbd -f qcow2 /no/such.qcow2', /it ended with status 1: .*No such file/],
    ['no-such-server', /it ended with status 127: .*no-such-server/],
  ])('that fails (%s) is refused at the start, with its own words', async ([command, cause]) => {
    await expect(startStack(['nbd', `command=${command}`])).rejects.toThrow(cause);
  });
});

describe.concurrent('TLS', () => {
  test('is needed, tried or left out as tls= says', async () => {
    const strict = `socket=${(await startNbdkit(['--tls=require', `--tls-certificates=${certificates}`, 'file', image])).socket}`;
    const { socket: plain } = await startNbdkit(['--tls=off', 'file', image]);
    const { socket: old } = await startNbdkit(['-o', 'file', image]);
    await expect(readAll([strict])).rejects.toThrow('it requires TLS');
    await expectServed([strict, 'tls-verify=false']);
    await expectServed([`socket=${plain}`, 'tls=on']);
    await expect(readAll([`socket=${plain}`, 'tls=require'])).rejects.toThrow('the server refused TLS');
    await expect(readAll([`nbds+unix:///?socket=${old}`, 'tls=off'])).rejects.toThrow('the server refused TLS');
  });

  test("checks the server's authority and name, and shows the client's certificate", async () => {
    const port = await freePort();
    await startNbdkit(['--tls=require', '--tls-verify-peer', `--tls-certificates=${certificates}`, 'file', image], {
      port,
    });
    const uri = `nbds://127.0.0.1:${port}`;
    await expectServed([`${uri}/?tls-certificates=${certificates}`]);
    await expect(readAll([uri])).rejects.toThrow(/TLS handshake: (unable to verify|self-signed)/);
    await expect(readAll([`${uri}/?tls-hostname=other.test`, `tls-certificates=${certificates}`])).rejects.toThrow(
      'altnames',
    );
    const trustOnly = scratchFolder();
    copyFileSync(join(certificates, 'ca-cert.pem'), join(trustOnly, 'ca-cert.pem'));
    await expect(readAll([uri, `tls-certificates=${trustOnly}`])).rejects.toThrow(`connect to "127.0.0.1:${port}"`);
  });

  test('works with a pre-shared key, and then takes no certificate in its place', async () => {
    const line = () => `ann:${randomBytes(32).toString('hex')}\n`;
    const keys = writeFiles(scratchFolder(), { right: line(), wrong: line() });
    const { socket } = await startNbdkit(['--tls=require', `--tls-psk=${keys}/right`, 'file', image]);
    await expectServed([`socket=${socket}`, `tls-psk=${keys}/right`, 'tls-username=ann']);
    await expectServed([`nbds+unix://ann@/?socket=${socket}&tls-psk-file=${keys}/right`]);
    const asAnn = { env: { LOGNAME: 'ann' } };
    await expect(readAll([`socket=${socket}`, `tls-psk=${keys}/wrong`], asAnn)).rejects.toThrow('TLS handshake');
    await expect(readAll([`socket=${socket}`, `tls-psk=${keys}/right`, 'tls-username=bo'])).rejects.toThrow(
      'none for "bo"',
    );
    const impostor = await startNbdkit(['--tls=require', `--tls-certificates=${certificates}`, 'file', image]);
    const words = [`socket=${impostor.socket}`, `tls-psk=${keys}/right`, 'tls-verify=false'];
    await expect(readAll(words, asAnn)).rejects.toThrow('TLS handshake');
  });
});
