import { chmodSync, existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { runCommand } from '../../../src/commands/support/run.js';
import { python } from '../../core/nbd/support/server.js';
import { must, run, start, startTsh, TSH, tsh, until } from '../../support/process.js';
import { onCleanUp, scratchFolder, sha256, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { openTerminal } from '../../support/terminal.js';

const serve = (args, options = {}) => tsh(['nbd', 'serve', ...args], options);
const size = async (uri) => Number(await must('nbdinfo', ['--size', uri]));
const ended = (pid) => until(() => !existsSync(`/proc/${pid}/fd/0`));

/** For command lines that end before anything listens. */
async function inProcess(line) {
  let output = '';
  const add = (text) => {
    output += text;
  };
  const interrupts = { signal: new AbortController().signal };
  const surroundings = {
    stdout: { write: add },
    terminal: { print: add, stderr: { writableLength: 0 } },
    env: {},
    interrupts,
  };
  return {
    status: await runCommand(['nbd', 'serve', ...line.split(' ').filter(Boolean)], { program: 'tsh', ...surroundings }),
    output,
  };
}

function detached(pidFile) {
  const pid = Number(readFileSync(pidFile, 'utf8'));
  const stop = () => existsSync(`/proc/${pid}/fd/0`) && process.kill(pid);
  onCleanUp(stop);
  return { pid, stop };
}

describe.concurrent('tsh nbd serve', () => {
  test('--run gets the address and gives its status, with flags on either side of the plugin', async () => {
    const show = 'echo "$uri|$nbd|$port|$unixsocket|$exportname"; nbdinfo --is read-only "$uri" && exit 7';
    const [unix, tcp] = await Promise.all([
      serve(['-rU-', 'memory', '--export-name', 'a b$(x)', '1M', '--run', show]),
      serve([
        'memory',
        'size=1M',
        '-p0',
        '--read-only',
        '-4',
        '--run',
        `ss -Hltn "sport = $port" | awk '{print $4}'; ${show}`,
      ]),
    ]);
    const socket = unix.stdout.split('|')[3];
    const uri = `nbd+unix:///a%20b%24%28x%29?socket=${socket}`;
    expect(unix).toMatchObject({ status: 7, stdout: `${uri}|${uri}||${socket}|a b$(x)\n`, stderr: '' });
    expect(existsSync(dirname(socket))).toBe(false);
    expect(tcp.stdout).toMatch(/^127\.0\.0\.1:(\d+)\nnbd:\/\/localhost:\1\|nbd:\/\/localhost:\1\|\1\|\|\n$/);
    expect(tcp.status).toBe(7);
  });

  test('by default it listens on port 10809 of loopback alone', async () => {
    const script = `ip link set lo up; exec "$0" nbd serve null --run 'ss -Hltn'`;
    const listening = (await must('unshare', ['--net', 'sh', '-c', script, TSH])).trim().split('\n');
    expect(listening.map((line) => line.split(/\s+/)[3]).filter((address) => address !== '[::1]:10809')).toEqual([
      '127.0.0.1:10809',
    ]);
  });

  test.each(['SIGINT', 'SIGTERM', 'SIGQUIT'])('a file is served on a private socket until %s', async (signal) => {
    const server = startTsh(['nbd', 'serve', 'disk.img'], { cwd: writeFiles(scratchFolder(), { 'disk.img': 1000 }) });
    const uri = (await until(server.stdout)).trim();
    const socket = uri.split('=')[1];
    expect([statSync(socket).mode & 0o777, statSync(dirname(socket)).mode & 0o777]).toEqual([0o600, 0o700]);
    expect(await size(uri)).toBe(1000);
    server.kill(signal);
    expect(await server.done).toMatchObject({ status: 0, stderr: '' });
    expect(existsSync(dirname(socket))).toBe(false);
  });

  test('HOST:PATH serves a remote file through the config, and a refused login is status 255', async () => {
    const sshd = await startSshd();
    const cwd = writeFiles(scratchFolder(), { source: 3_000_000 });
    const words = ['near:new.img', `config=${sshd.config}`];
    const creation = ['create=true', 'create-size=3000000', '--run', 'nbdcopy --flush source "$uri"'];
    const [copied, refused] = await Promise.all([
      serve([...words, ...creation], { cwd }),
      serve([...words, 'user=nobody']),
    ]);
    expect(copied).toMatchObject({ status: 0, stderr: '' });
    expect(sha256(join(sshd.home, 'new.img'))).toBe(sha256(join(cwd, 'source')));
    expect(statSync(join(sshd.home, 'new.img')).mode & 0o777).toBe(0o600);
    expect(refused.status).toBe(255);
  });

  test('-P returns once it listens, as the user of -u, and its errors then go to syslog', async () => {
    const folder = scratchFolder();
    chmodSync(folder, 0o755);
    const syslog =
      "import socket; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind('dev/log'); print(s.recv(999))";
    await must('mkdir', [join(folder, 'dev')]);
    const listener = start('python3', ['-c', syslog], { cwd: folder });
    await until(() => existsSync(join(folder, 'dev/log')));
    chmodSync(join(folder, 'dev/log'), 0o666);
    const script =
      'touch dev/null; mount --bind /dev/null dev/null; mount --rbind dev /dev; exec "$0" nbd serve -P pid -U socket -u nobody memory 1M';
    expect(await run('unshare', ['--mount', 'sh', '-ec', script, TSH], { cwd: folder })).toMatchObject({
      status: 0,
      stderr: '',
    });
    const { pid, stop } = detached(join(folder, 'pid'));
    expect(await size(`nbd+unix:///?socket=${folder}/socket`)).toBe(1 << 20);
    expect(readFileSync(`/proc/${pid}/status`, 'utf8')).toMatch(
      /Uid:(\t65534){4}\nGid:(\t65534){4}\n.*\nGroups:\t65534 \n/,
    );
    expect(statSync(join(folder, 'socket'))).toMatchObject({ uid: 65_534, mode: 0o140600 });
    await python(
      `nbd+unix:///?socket=${folder}/socket`,
      'h.set_strict_mode(0)\ntry: h.pread(1, 1 << 20)\nexcept nbd.Error: pass',
    );
    expect((await listener.done).stdout).toMatch(
      new RegExp(`<27>.* tsh\\[${pid}\\]: client 2: read 1 bytes at 1048576`),
    );
    stop();
    await ended(pid);
  });

  test('-P reports a failure to listen, and writes no file', async () => {
    const cwd = writeFiles(scratchFolder(), { taken: 'mine' });
    const { status, stderr } = await serve(['-P', 'pid', '-U', 'taken', 'null'], { cwd });
    expect({ status, stderr }).toEqual({
      status: 1,
      stderr: expect.stringContaining('listen on "taken": address already in use'),
    });
    expect([existsSync(join(cwd, 'pid')), readFileSync(join(cwd, 'taken'), 'utf8')]).toEqual([false, 'mine']);
  });

  test('--exit-with-parent ends with a parent that is killed', async () => {
    const cwd = scratchFolder();
    const parent = start('sh', ['-c', '"$0" nbd serve --exit-with-parent -P pid -U socket null & wait', TSH], { cwd });
    await until(() => existsSync(join(cwd, 'pid')) && readFileSync(join(cwd, 'pid')).length);
    parent.child.kill('SIGKILL');
    await ended(detached(join(cwd, 'pid')).pid);
    expect(existsSync(join(cwd, 'socket'))).toBe(false);
  });

  test('--exit-with-parent ends with a parent that has gone before Node is up', async () => {
    const cwd = scratchFolder();
    // This node holds the launcher back until its parent has gone.
    const slowNode = `#!/bin/sh\ntouch started; while [ ! -e go ]; do sleep 0.01; done; exec ${process.execPath} "$@"`;
    chmodSync(join(writeFiles(cwd, { node: slowNode }), 'node'), 0o755);
    const script = `PATH=.:$PATH "$0" nbd serve --exit-with-parent -U socket null >/dev/null 2>&1 & echo $! >pid
      while [ ! -e started ]; do sleep 0.01; done`;
    await must('sh', ['-c', script, TSH], { cwd });
    const { pid } = detached(join(cwd, 'pid'));
    writeFiles(cwd, { go: '' });
    await ended(pid);
  });

  test.each([
    ['connect_command', "'-s', '--no-sr', '-t', '1'", 'newstyle-fixed False'],
    ['connect_command', "'--stdin', '-n', '-o'", 'oldstyle False'],
    ['connect_systemd_socket_activation', "'--mask-handshake=0x2'", 'newstyle False'],
  ])('a client can start it with %s and %s', async (call, flags, protocol) => {
    const program = `
      h.${call}(['${TSH}', 'nbd', 'serve', ${flags}, 'memory', '4M'])
      data = bytes(range(256)) * 4096
      h.pwrite(data, 7)
      print(h.get_protocol(), h.get_structured_replies_negotiated(), h.pread(len(data), 7) == data)
      h.shutdown()`;
    expect(await python(undefined, program)).toBe(`${protocol} True`);
  });

  test('--json gives an event for each step, and -v a line for each request unless -D turns them off', async () => {
    const client = ['-U', '-', 'memory', '1M', '--run', 'qemu-io -f raw -c "write 0 512" "$uri" >/dev/null'];
    const [json, terse] = await Promise.all([
      serve(['--json', '-v', ...client]),
      serve(['-v', '-D', 'nbdkit.backend.datapath=0', ...client]),
    ]);
    expect(
      json.stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toEqual([
      {
        event: 'listening',
        uri: expect.stringMatching(/^nbd\+unix:/),
        listen: { path: expect.any(String) },
        pid: expect.any(Number),
      },
      {
        event: 'open',
        client: 1,
        peer: { pid: expect.any(Number), uid: process.getuid(), gid: process.getgid() },
        export: '',
        size: 1_048_576,
        tls: false,
      },
      { event: 'close', client: 1, bytesRead: 0, bytesWritten: 512 },
      {
        event: 'summary',
        clients: 1,
        requests: expect.any(Number),
        failures: 0,
        bytesRead: 0,
        bytesWritten: 512,
        elapsedMs: expect.any(Number),
      },
    ]);
    expect(json.stderr).toContain('debug: client 1: write 512 bytes at 0');
    expect(terse.stderr).toContain('debug: client 1: option GO');
    expect(terse.stderr).not.toContain('write 512');
  });

  test('--log=null keeps a failed request off standard error, and --json still has it, with its TCP client', async () => {
    const failing = ['-p0', '-4', '--log=null', '--filter=error', 'null', '1M', 'error-rate=1'];
    const client = ['--run', 'qemu-io -rf raw -c "read 0 512" "$uri" >/dev/null'];
    const [plain, json] = await Promise.all([serve([...failing, ...client]), serve(['--json', ...failing, ...client])]);
    expect(plain).toMatchObject({ status: 1, stdout: '', stderr: '' });
    expect(json.stdout).toMatch(
      /"peer":\{"host":"127.0.0.1","port":\d+\}.*\n\{"event":"failure","message":"client 1: read/,
    );
  });

  test('a terminal shows the URI, the client, its traffic and its errors, and is left as it was', async () => {
    const terminal = await openTerminal();
    await terminal.enter('tsh nbd serve -U - memory 1G; echo status $?');
    const [uri] = /nbd\+unix:\S+/.exec(await terminal.waitFor('Waiting for a client'));
    const client = start('qemu-io', ['-f', 'raw', uri]);
    client.child.stdin.write('write 1020M 4M\n');
    await python(uri, 'h.set_strict_mode(0)\ntry: h.pread(1, 1 << 30)\nexcept nbd.Error: pass');
    const screen = await terminal.waitFor(/1 error.*writes ·+[█▓▒░]\n.*#\d {2}pid \d+ +0 B +4.0 MiB +0/s);
    expect(screen).toContain('tsh nbd serve · memory · 1.0 GiB');
    await terminal.press('C-c');
    expect(await terminal.waitFor('status 0')).not.toContain('in flight');
    expect(await terminal.cursorVisible()).toBe(true);
  });

  test.each([
    ['', 'name a plugin, a file or HOST:PATH'],
    ['-U - memroy 1M', 'Did you mean memory?'],
    ['-U - --filter=nope null', 'unknown filter "nope"'],
    ['-U - full 1M', `nbdkit's plugin "full" is not part of tsh`],
    ['-U - python disk.py', 'JavaScript or TypeScript'],
    ['-U - --filter=luks null', "nbd command='nbdkit --filter=luks"],
    ['-U - memory', 'memory needs size=SIZE'],
    ['missing.img', 'open "missing.img": no such file or directory'],
    ['-U - -p 0 null', '-U cannot be used with -p'],
    ['-s --run true null', '-s cannot be used with --run'],
    ['-p 65536 null', '-p takes a whole number from 0 to 65535'],
    ['-U - -o --tls=require null', '-o cannot be used with --tls=require'],
    ['-U - --tls=require --tls-certificates=/nonexistent null', 'there is no ca-cert.pem in "/nonexistent"'],
    ['-U - --tls=sometimes null', '--tls takes one of off, on, require'],
    ['-U - -D verbose null', '-D takes NAME.FLAG=N'],
    ['-U - -g no-such-group null', 'change to group "no-such-group": no such group'],
    ['--vsock null', '--vsock is not supported'],
  ])('"%s" is refused before anything listens', async (line, message) => {
    expect(await inProcess(line)).toEqual({ status: 1, output: expect.stringContaining(message) });
  });

  test('it describes itself and its plugins', async () => {
    expect((await inProcess('-V')).output).toMatch(/^tsh \S+\n$/);
    expect((await inProcess('--dump-config')).output).toMatch(/^plugins=file,.*^tls=yes$/ms);
    expect((await inProcess('ssh --dump-plugin')).output).toMatch(/^name=ssh$.*^magic_config_key=path$/ms);
    expect((await inProcess('--help --filter=offset memory')).output).toMatch(
      /^Filter offset.*^ {2}\[size=\]SIZE .*\(required\)/ms,
    );
  });

  test('the manual has every flag, and every parameter of its plugins', async () => {
    const manual = readFileSync('docs/nbd.md', 'utf8');
    const helps = await Promise.all(['file', 'memory', 'null', 'ssh'].map((plugin) => inProcess(`${plugin} --help`)));
    const terms = helps.flatMap(({ output }) =>
      output.match(/(?<=^ {2}(?:-[\w-]+, )*)--?\w[\w-]*|(?<=^ {2}\[?)[a-z-]+=/gm),
    );
    expect(terms).toContain('create-size=');
    expect(terms.filter((term) => !manual.includes(`\`${term}`))).toEqual([]);
  });
});
