import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import ssh2 from 'ssh2';
import { beforeAll, describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../../src/core/base/bytes.js';
import { until } from '../../../support/process.js';
import { onCleanUp, scratchFolder } from '../../../support/scratch.js';
import { SFTP_SERVER, startSshd } from '../../../support/sshd.js';
import { describeBlockDevice, runModel } from '../support/conformance.js';
import { loopDevice } from '../support/loop-device.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';
import { sampleContent } from '../support/test-disk.js';

const content = sampleContent(700_416);
let sshd;
let count = 0;

beforeAll(async () => {
  sshd = await startSshd({ settings: ['MaxStartups 100'] });
});

function remoteFile(bytes = content) {
  const path = join(sshd.home, `disk${++count}`);
  writeFileSync(path, bytes);
  return path;
}

const over = (host, ...words) => ['ssh', `config=${sshd.config}`, `host=${host}`, ...words];

/** A stack behind a relay, with one client. */
async function linked(words, link = {}) {
  const host = `link${++count}`;
  const relay = await sshd.addLink(host, link);
  const served = await startStack(over(host, ...words), { debugFlags: { 'ssh.log': 1 } });
  return { relay, served, disk: await served.open() };
}

describeBlockDevice('ssh', () => ({ words: over('near', remoteFile()), content }), { operations: 200 });

describe.concurrent('after a drop', () => {
  test('unanswered requests are repeated, and the disk still agrees with a plain buffer', async () => {
    const path = remoteFile();
    const { relay, served, disk } = await linked([path]);
    let cuts = 0;
    relay.onTraffic = () => cuts < 4 && relay.bytesUp + relay.bytesDown > (cuts + 1) * MiB && ++cuts && relay.cut();
    const model = Buffer.from(content);
    await runModel([disk, await served.open()], model, { operations: 300 });
    expect(cuts).toBe(4);
    expect(readFileSync(path).equals(model)).toBe(true);
  });

  test('writes that the server lost before a flush are written again, in their order', async () => {
    const path = remoteFile(Buffer.from('........'));
    const { relay, disk } = await linked([path]);
    await disk.write(Buffer.from('F'), 7, { fua: true });
    await disk.write(Buffer.from('aaaa'), 2);
    await disk.write(Buffer.from('bbb'), 0);
    writeFileSync(path, '.......G');
    relay.cut();
    await disk.flush();
    expect(readFileSync(path, 'latin1')).toBe('bbbaaa.G');
  });

  test("with more unflushed than is kept, each client's next flush fails, once", async () => {
    const path = remoteFile(Buffer.alloc(0));
    truncateSync(path, 50 * MiB);
    const { relay, served, disk } = await linked([path]);
    const other = await served.open();
    // Too much to keep. The drop comes before any fsync can.
    await disk.write(Buffer.alloc(49 * MiB, 1), 0).then(relay.cut);
    for (const client of [disk, other]) {
      await expect(client.flush()).rejects.toThrow('may be lost');
      await client.flush();
    }
  });

  test('create=true waits for the first client, and does not act again', async () => {
    const path = remoteFile(Buffer.from('old content'));
    const host = `link${++count}`;
    const relay = await sshd.addLink(host);
    const served = await startStack(over(host, path, 'create=true', 'create-size=1M', 'create-mode=0640'));
    expect(statSync(path).size).toBe(11);
    const disk = await served.open();
    await disk.write(Buffer.from('new'), 1, { fua: true });
    relay.cut();
    expect(String(await readDisk(disk, 0, 5))).toBe('\0new\0');
    await disk.close();
    expect(String(await readDisk(await served.open(), 0, 5))).toBe('\0new\0');
    expect(statSync(path)).toMatchObject({ size: MiB, mode: 0o100640 });
  });

  test('a file that was replaced gives errors, and a later client gets the new one', async () => {
    const path = remoteFile();
    const { relay, served, disk } = await linked([path]);
    writeFileSync(path, 'another');
    relay.cut();
    await expect(readDisk(disk, 0, 4)).rejects.toThrow('was changed while the connection was down');
    await disk.close();
    expect(String(await readDisk(await served.open()))).toBe('another');
  });

  test('a link that goes silent is noticed and replaced', async () => {
    const { relay, disk } = await linked([
      remoteFile(),
      'ssh-option=ServerAliveInterval=1',
      'ssh-option=ServerAliveCountMax=2',
    ]);
    relay.silence();
    expect(await readDisk(disk, 5, 100)).toEqual(content.subarray(5, 105));
  });
});

describe.concurrent('the ssh plugin', () => {
  test('on a long link it keeps many requests in flight, and a long write is flushed as it goes', async () => {
    const { served, disk } = await linked([remoteFile(Buffer.alloc(10 * MiB))], { rttMs: 20 });
    const data = randomBytes(256 * KiB);
    await Promise.all(Array.from({ length: 40 }, (_, i) => disk.write(data, i * data.length)));
    await until(() => served.logged.some((line) => line.endsWith('fsync')));
    expect((await readDisk(disk, 39 * data.length)).equals(data)).toBe(true);
  });

  test('it offers no flush where the server has no fsync', async () => {
    const plain = await startSshd({ settings: ['Subsystem sftp internal-sftp -P fsync'] });
    const disk = await openDisk(['ssh', `config=${plain.config}`, 'host=near', remoteFile()]);
    expect([Boolean(disk.write), disk.flush, disk.fua]).toEqual([true, undefined, false]);
  });

  test('a remote block device has its real size', async () => {
    const disk = await openDisk(['-r', ...over('near', await loopDevice(remoteFile()))]);
    expect((await readDisk(disk)).equals(content)).toBe(true);
  });

  test('a file that has shrunk gives an error', async () => {
    const path = remoteFile();
    const disk = await openDisk(over('near', path));
    truncateSync(path, 10);
    await expect(readDisk(disk, 0, 11)).rejects.toThrow('has become shorter');
  });

  test("nbdkit's parameters log in with no config, and %d is the SSH folder", async () => {
    const HOME = join(scratchFolder(), 'my home');
    mkdirSync(join(HOME, '.ssh'), { recursive: true });
    copyFileSync(sshd.identity, join(HOME, '.ssh', `${sshd.user}@127.0.0.1`));
    copyFileSync(sshd.knownHosts, join(HOME, '.ssh', `hosts%${sshd.port}`));
    writeFileSync(join(sshd.home, 'relative'), 'here');
    const env = { ...process.env, HOME };
    const words = [
      'ssh',
      'config=',
      'host=127.0.0.1',
      `port=${sshd.port}`,
      `user=${sshd.user}`,
      'identity=%d/%r@%h',
      'relative',
    ];
    const notices = [];
    const onEvent = ({ type, text }) => type === 'notice' && notices.push(text);
    const open = (...more) => openDisk([...words, ...more], { env, login: { env, onEvent } });
    expect(String(await readDisk(await open('known-hosts=%d/hosts%%%p', 'compression=true', 'timeout=60')))).toBe(
      'here',
    );
    await expect(open()).rejects.toThrow(/host key/);
    expect((await open('verify-remote-host=false')).size).toBe(4);
    expect([existsSync(join(HOME, '.ssh', 'known_hosts')), notices]).toEqual([false, []]);
  });

  test.each([
    [['missing'], 'open "near:missing": no such file or directory'],
    [['.'], 'not a regular file or a block device'],
    [['x', 'create=true'], 'create=true needs create-size=SIZE'],
    [['x', 'create=1', 'create-size=1', '-r'], 'cannot be used with a read-only export'],
    [['x', 'create-mode=rw'], 'create-mode= takes a mode in octal'],
    [['x', 'port=no-such-service'], 'port= takes'],
    [['x', 'identity=/nonexistent'], 'identity=: there is no file "/nonexistent"'],
  ])('%j is refused at the start', (words, message) =>
    expect(startStack(over('near', ...words))).rejects.toThrow(message),
  );
});

describe.concurrent('logins with no key', () => {
  /** A server whose login is `authenticate`, in front of the real sftp-server. */
  async function scripted(authenticate) {
    const clients = [];
    const serveSftp = (accept) => {
      const [channel, sftp] = [accept(), spawn(SFTP_SERVER)];
      channel.pipe(sftp.stdin.on('error', () => {}));
      sftp.stdout.pipe(channel);
      onCleanUp(() => sftp.kill());
    };
    const server = new ssh2.Server({ hostKeys: [readFileSync(sshd.hostKey)] }, (client) => {
      clients.push(client.on('error', () => {}).on('authentication', authenticate));
      client.on('session', (accept) => accept().on('subsystem', serveSftp));
      client.on('tcpip', (accept, _, { destPort }) => {
        const [channel, onward] = [accept(), connect(destPort, '127.0.0.1')];
        channel.pipe(onward.on('error', () => {})).pipe(channel);
      });
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onCleanUp(() => server.close());
    const host = `scripted${++count}`;
    sshd.addHost(host, server.address().port);
    return { clients, host, words: over(host, remoteFile()) };
  }

  test('password= logs in, and again after a drop; a wrong one is sent once', async () => {
    const heard = [];
    const { clients, words } = await scripted((context) => {
      if (context.method === 'password') heard.push(context.password);
      return context.password === 'right' ? context.accept() : context.reject(['password']);
    });
    await expect(startStack([...words, 'password=wrong'])).rejects.toThrow();
    const disk = await openDisk([...words, 'password=right']);
    clients.at(-1).end();
    expect(await readDisk(disk, 0, 9)).toEqual(content.subarray(0, 9));
    expect(heard).toEqual(['wrong', 'right', 'right']);
  });

  test.each([
    ['built-in transport', []],
    ["system's ssh", ['ssh-option=KnownHostsCommand=/bin/true']],
  ])('password= never reaches a jump host over the %s', async (_, choice) => {
    const heard = [];
    const hearing = (name) =>
      scripted((context) => {
        if (context.method !== 'password') return context.reject(['password']);
        heard.push(`${name} ${context.password}`);
        context.accept();
      });
    const [jump, target] = [await hearing('jump'), await hearing('target')];
    const prompter = { ask: async ({ host }) => [`typed for ${host}`] };
    const words = [...target.words, 'password=secret', `ssh-option=ProxyJump=${jump.host}`, ...choice];
    await startStack(words, { login: { prompter } });
    expect(heard).toEqual([`jump typed for ${jump.host}`, 'target secret']);
  });

  test('a one-time code is asked for once, however many clients come, and is not given the password', async () => {
    const heard = [];
    const { words } = await scripted(async (context) => {
      if (context.method !== 'keyboard-interactive') return context.reject(['keyboard-interactive']);
      for (const prompt of ['Password: ', 'Verification code: ']) {
        heard.push(...(await new Promise((answered) => context.prompt([{ prompt, echo: false }], answered))));
      }
      context.accept();
    });
    const prompter = { ask: async () => ['123456'] };
    const served = await startStack([...words, 'password=right'], { login: { prompter } });
    for (let client = 0; client < 3; client++) expect((await served.open()).size).toBe(content.length);
    expect(heard).toEqual(['right', '123456']);
  });
});
