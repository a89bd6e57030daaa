import { chmodSync, chownSync, constants, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parseRemotePath } from '../../src/commands/support/remote-path.js';
import { startDropbear } from '../support/dropbear.js';
import { UNPRIVILEGED } from '../support/odd-sftp.js';
import { freePort, must, run, startTsh, TSH, tsh, until } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { SFTP_SERVER, startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';
import { partFiles, snapshot } from '../support/trees.js';

const MiB = 2 ** 20;
let sshd;
beforeAll(async () => {
  sshd = await startSshd();
});

const folderWith = (files) => writeFiles(scratchFolder(), files);
const cp = (cwd, args, options = {}) => tsh(['cp', '-F', sshd.config, ...args], { cwd, ...options });

test.for([
  ['./a:b', undefined],
  [':a', undefined],
  ['[x]y:z', undefined],
  ['[::1]:x', { destination: { host: '::1' }, path: 'x' }],
  ['me@[::1]:x', { destination: { host: '::1', user: 'me' }, path: 'x' }],
  ['me@corp@host:x@y', { destination: { host: 'host', user: 'me@corp' }, path: 'x@y' }],
  ['host:C:/Users/x', { destination: { host: 'host' }, path: 'C:/Users/x' }],
  ['host:', { destination: { host: 'host' }, path: '' }],
  ['scp://me@host:2200/a%20b', { destination: { host: 'host', user: 'me', port: 2200 }, path: 'a b' }],
  ['sftp://[::1]//etc/caf%e9', { destination: { host: '::1' }, path: '/etc/caf\udce9' }],
])('the operand %s is read as scp reads it', ([operand, expected]) => {
  expect(parseRemotePath(operand)).toEqual(expected);
});

describe.concurrent('tsh cp', () => {
  test('copies a tree with clustered flags, and tells a pipe in plain text', async () => {
    const [from, to] = [folderWith({ 't/a': MiB, 't/b/c': 'c' }), scratchFolder()];
    const { status, stdout, stderr } = await cp(from, [`-rpC4P${sshd.port}`, 't', `near:${to}`, '-Xbuffer=16K']);
    expect([status, stdout, stderr]).toEqual([0, '', expect.stringMatching(/^Copied 2 files, 1\.0 MiB in [ -~]+\n$/)]);
    expect(snapshot(to, { modes: true, times: true })).toEqual(snapshot(from, { modes: true, times: true }));
  });

  test('- is standard input and standard output, and an argument may be any bytes', async () => {
    const folder = scratchFolder();
    const script = `name=$(printf 'caf\\351'); "$0" cp -qF "$1" - "near:$PWD/$name" && "$0" cp -qF "$1" "near:$PWD/$name" -`;
    expect(await must('sh', ['-c', script, TSH, sshd.config], { cwd: folder, input: 'data' })).toBe('data');
    expect(Object.keys(snapshot(folder))).toEqual(['caf\xe9']);
  });

  test.for([
    [['missing', 'near:'], 1, 'stat "missing": no such file or directory'],
    [['f', 'near:/no/such/f'], 1, 'write "near:/no/such/f": no such file or directory'],
    [['-l0', 'f', 'near:'], 1, '-l takes a whole number of 1 or more, not "0"'],
    [['-Xwindow=1', 'f', 'near:'], 1, '-X takes nrequests=N or buffer=BYTES, not "window=1"'],
    [['-O', '--sync', 'f', 'near:'], 1, '--sync is not supported with the SCP protocol'],
    [['-oUser=nobody', 'f', 'near:'], 255, 'log in'],
  ])('%j fails with one clear line', async ([args, status, message]) => {
    const result = await cp(folderWith({ f: 'f' }), args);
    expect([result.status, result.stderr.split('\n')[0]]).toEqual([
      status,
      expect.stringContaining(`tsh cp: ${message}`),
    ]);
    expect(result.stderr).not.toMatch(/^\s+at /m);
  });

  test('Ctrl-C while standard input is silent leaves no part file', async () => {
    const folder = scratchFolder();
    const copy = startTsh(['cp', '-', `${folder}/f`]);
    await until(() => partFiles(folder).length > 0);
    copy.kill('SIGINT');
    expect([(await copy.done).status, snapshot(folder)]).toEqual([130, {}]);
  });

  test('Ctrl-C ends a copy that is stuck in the kernel, opening a pipe that nobody reads', async () => {
    const folder = folderWith({ f: 'f' });
    await must('mkfifo', [`${folder}/pipe`]);
    const copy = startTsh(['cp', '--json', 'f', 'pipe'], { cwd: folder });
    await until(() => copy.stdout().includes('"copying"'));
    copy.kill('SIGINT');
    expect(await copy.done).toMatchObject({ signal: 'SIGINT', stderr: 'tsh cp: interrupted\n' });
  });

  test('a tree is copied within a low limit on open files', async () => {
    const files = Object.fromEntries(Array.from({ length: 60 }, (_, i) => [`t/${i}`, 40_000]));
    const [from, to] = [writeFiles(scratchFolder(), files), scratchFolder()];
    await must('prlimit', ['--nofile=64', TSH, 'cp', '-r', `${from}/t`, to]);
    expect(snapshot(to)).toEqual(snapshot(from));
  });

  test("a URI's port wins over -P", async () => {
    const folder = folderWith({ f: 'f' });
    await cp(folder, [`-P${await freePort()}`, 'f', `scp://near:${sshd.port}/${folder}/g`]);
    expect(readFileSync(`${folder}/g`, 'utf8')).toBe('f');
  });

  test('an unreachable host is status 255', async () => {
    const { status, stderr } = await cp(folderWith({ f: 'f' }), [`-P${await freePort()}`, 'f', 'near:']);
    expect([status, stderr]).toEqual([255, expect.stringMatching(/^tsh cp: connect to "near".*connection refused\n$/)]);
  });

  test.for([
    ['Ctrl-C', [], (copy) => copy.kill('SIGINT'), 130, /^tsh cp: interrupted\n +The same command carries on with /],
    ['a cut link with --retries 0', ['--retries=0'], (_, relay) => relay.cut(), 1, /^tsh cp: connection to "\w+" lost/],
  ])('%s leaves the old file, and the same command finishes', async ([, flags, upset, expectedStatus, message]) => {
    const [from, to] = [folderWith({ f: 8 * MiB }), folderWith({ f: 'old' })];
    const name = `far${expectedStatus}`;
    const relay = await sshd.addLink(name, { mbit: 100 });
    const args = ['cp', '-F', sshd.config, '-Xnrequests=2', ...flags, `${from}/f`, `${name}:${to}`];
    const copy = startTsh(args);
    relay.onTraffic = () => {
      if (relay.bytesUp < 3 * MiB) return;
      relay.onTraffic = () => {};
      upset(copy, relay);
    };
    const { status, stderr } = await copy.done;
    expect([status, stderr, readFileSync(`${to}/f`, 'utf8')]).toEqual([
      expectedStatus,
      expect.stringMatching(message),
      'old',
    ]);
    expect([(await tsh(args)).status, snapshot(to), relay.bytesUp < 10 * MiB]).toEqual([0, snapshot(from), true]);
  });

  test('the view tells of a link lost while paused, counts down to the next attempt, and carries on', async () => {
    const relay = await sshd.addLink('flaky');
    const terminal = await openTerminal({ cwd: folderWith({ f: 8 * MiB }) });
    await terminal.enter(`tsh cp -l 400 -F ${sshd.config} f flaky:${scratchFolder()}`);
    await terminal.waitFor('p pause');
    await terminal.press('p');
    await terminal.waitFor(/^paused {2}.*\n.* 0 requests/m);
    relay.refusing = true;
    relay.cut();
    await terminal.waitFor('paused; connection lost');
    await terminal.press('p');
    await terminal.waitFor(/reconnecting in \d+ s \(attempt \d\): .*connection (reset|closed)/);
    relay.refusing = false;
    await terminal.waitFor(/ 1 connection /);
  });

  test.for(['f host:small/f', 'host:f small/f'])(
    'a full disk is named, and the old file is intact: %s',
    async (operands) => {
      const script = `mkdir small; mount -t tmpfs -o size=512k none small; echo old >small/f
      "$0" cp -D ${SFTP_SERVER} ${operands}; echo "$? $(cat small/f) $(ls -A small)"`;
      const { stdout, stderr } = await run('unshare', ['-rm', 'sh', '-c', script, TSH], {
        cwd: folderWith({ f: 2 * MiB }),
      });
      expect([stdout, stderr]).toEqual([
        '1 old f\n',
        expect.stringMatching(/^tsh cp: write "(host:)?small\/f": no space left \(.* free\)\n/),
      ]);
    },
  );

  test('with no SFTP on the server, it says so and uses SCP', async () => {
    const { config } = await startSshd({ settings: ['Subsystem other /bin/false'] });
    const [from, to] = [folderWith({ f: MiB }), scratchFolder()];
    const { status, stderr } = await tsh(['cp', '-F', config, `${from}/f`, `near:${to}`]);
    expect([status, stderr, snapshot(to)]).toEqual([
      0,
      expect.stringContaining('has no SFTP, so the older SCP protocol is used'),
      snapshot(from),
    ]);
    expect(await tsh(['cp', '-sF', config, `${from}/f`, `near:${to}`])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('does not offer "sftp"'),
    });
  });

  test('a tree goes to Dropbear and back', async () => {
    const { config } = await startDropbear();
    const [from, there, back] = [folderWith({ 't/a': 3 * MiB, 't/b/c': 'c' }), scratchFolder(), scratchFolder()];
    await must(TSH, ['cp', '-rF', config, `${from}/t`, `near:${there}`]);
    await must(TSH, ['cp', '-OrF', config, `near:${there}/t`, back]);
    expect(snapshot(back)).toEqual(snapshot(from));
  });

  test("-R has the source's own scp reach the target", async () => {
    const bin = scratchFolder();
    writeFileSync(`${bin}/scp`, `#!/bin/sh\nexec /usr/bin/scp -F ${sshd.config} "$@"\n`, { mode: 0o755 });
    const source = await startSshd({ settings: [`SetEnv HOME=${bin} PATH=${bin}:/usr/bin:/bin`] });
    const relay = await source.addLink('source');
    const [from, to] = [folderWith({ 'a b': MiB }), scratchFolder()];
    await must(TSH, ['cp', '-RF', source.config, `source:${from}/a b`, `near:${to}/a b`]);
    expect([snapshot(to), relay.bytesDown < MiB / 8]).toEqual([snapshot(from), true]);
    const { status, stderr } = await tsh(['cp', '-RF', source.config, `source:${from}/none`, `near:${to}`]);
    expect([status, stderr]).toEqual([1, expect.stringMatching(/run scp on "source": .*No such file/)]);
  });

  test("OpenSSH's scp -O works with tsh as its far end", async () => {
    const bin = scratchFolder();
    writeFileSync(`${bin}/scp`, `#!/bin/sh\nexec ${TSH} cp "$@"\n`, { mode: 0o755 });
    const { config } = await startSshd({
      settings: [`SetEnv HOME=${bin} PATH=${bin}:${dirname(process.execPath)}:/usr/bin:/bin`],
    });
    const [from, there, back] = [folderWith({ 't/a': MiB, 't/b/c': 'c' }), scratchFolder(), scratchFolder()];
    await must('scp', ['-OrpF', config, `${from}/t`, `near:${there}`]);
    const { status, stderr } = await run('scp', ['-OrpF', config, `near:${there}/missing`, `near:${there}/t`, back]);
    expect([status, stderr]).toEqual([
      1,
      expect.stringMatching(/^scp: stat ".*missing": no such file or directory\n$/),
    ]);
    expect(snapshot(back, { modes: true, times: true })).toEqual(snapshot(from, { modes: true, times: true }));
  });
});

describe.concurrent.for(['up', 'down'])("without root's rights, going %s", (direction) => {
  const copy = (source, target, ...flags) => {
    const operands = direction === 'up' ? [source, `host:${target}`] : [`host:${source}`, target];
    const [command, ...args] = [...UNPRIVILEGED, TSH, 'cp', '-qD', SFTP_SERVER, ...flags, ...operands];
    return run(command, args);
  };

  test('each file that is replaced keeps what scp would keep, or is refused', async () => {
    const names = ['private', 'protected', 'foreign', 'closed/f', 'unreadable'];
    const [from, to] = ['new', 'older'].map((text) =>
      folderWith(Object.fromEntries(names.map((name) => [name, text]))),
    );
    chownSync(`${to}/foreign`, 4321, 4321);
    for (const [name, mode] of [
      ['private', 0o640],
      ['protected', 0o444],
      ['foreign', 0o666],
      ['closed', 0o555],
    ])
      chmodSync(`${to}/${name}`, mode);
    chmodSync(`${from}/unreadable`, 0);
    const { status, stderr } = await copy(`${from}/.`, to, '-r');
    expect([status, stderr.match(/\w+": permission denied/g).sort()]).toEqual([
      1,
      ['protected": permission denied', 'unreadable": permission denied'],
    ]);
    const state = (name) => `${readFileSync(`${to}/${name}`)} ${(statSync(`${to}/${name}`).mode & 0o777).toString(8)}`;
    expect(names.map(state)).toEqual(['new 640', 'older 444', 'new 666', 'new 644', 'older 644']);
    expect([statSync(`${to}/foreign`).uid, partFiles(to)]).toEqual([4321, []]);
  });

  test('a read-only folder is copied with -rp, and then again', async () => {
    const [from, to] = [folderWith({ 't/sub/f': 'one' }), scratchFolder()];
    for (const round of ['first', 'second']) {
      writeFiles(from, { [`t/sub/${round}`]: round });
      for (const name of ['t', 't/sub']) chmodSync(`${from}/${name}`, 0o555);
      expect(await copy(`${from}/t`, to, '-rp')).toMatchObject({ status: 0, stderr: '' });
      expect([snapshot(to, { modes: true }), existsSync(`${to}/t/sub/${round}`)]).toEqual([
        snapshot(from, { modes: true }),
        true,
      ]);
    }
  });
});

test('a pipe on standard input that is not copied stays blocking, for others who read it', async () => {
  const info = await must('sh', ['-c', ': | "$0" cp /proc/self/fdinfo/0 -', TSH]);
  expect(Number.parseInt(/^flags:\s+(\d+)/m.exec(info)[1], 8) & constants.O_NONBLOCK).toBe(0);
});

test('root keeps the owner of a file that it replaces, through a part file', async () => {
  const folder = folderWith({ new: 'new', old: 'old' });
  chownSync(`${folder}/old`, 4321, 4322);
  const { ino } = statSync(`${folder}/old`);
  await cp(folder, ['new', `near:${folder}/old`]);
  expect(statSync(`${folder}/old`)).toMatchObject({
    uid: 4321,
    gid: 4322,
    ino: expect.toSatisfy((now) => now !== ino),
  });
});
