import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, test } from 'vitest';
import { dial, echoed, openStream, startTarget } from '../core/forward/support.js';
import { accepts, freePort, must, run, start, startTsh, TSH, tsh, until } from '../support/process.js';
import { onCleanUp, scratchFolder, sha256, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';

let sshd;
let echo;

beforeAll(async () => {
  [sshd, echo] = await Promise.all([startSshd({ settings: ['MaxStartups 100'] }), startTarget()]);
});

const forward = (args, options = {}) => tsh(['forward', '-F', sshd.config, ...args], options);
const startForward = (args, options = {}) => startTsh(['forward', '-F', sshd.config, ...args], options);
const eventsOf = (text) =>
  text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
const waitForEvent = (running, name) =>
  until(
    () => eventsOf(running.stdout()).find(({ event }) => event === name),
    () => `${name}: ${running.stdout()}${running.stderr()}`,
  );

/** Reads a detached process's id, and sees to it that the process does not outlive the tests. */
function detachedPid(pidFile) {
  const pid = readFileSync(pidFile, 'utf8').trim();
  onCleanUp(() => existsSync(pidFile) && run('kill', [pid]));
  return Number(pid);
}

async function startNginx(root) {
  const port = await freePort();
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${root};`);
  const http = `access_log off; ${paths.join(' ')} server { listen 127.0.0.1:${port}; root ${root}; }`;
  writeFileSync(`${root}/conf`, `daemon off; master_process off; pid ${root}/pid; events {} http { ${http} }`);
  start('/usr/sbin/nginx', ['-e', 'stderr', '-c', `${root}/conf`]);
  await until(() => accepts(port));
  return port;
}

describe.concurrent('tsh forward', () => {
  test.for(['builtin', 'openssh'])(
    'curl reaches nginx through every kind of tunnel: %s',
    async (transport, { expect }) => {
      const cwd = writeFiles(scratchFolder(), { page: 2_000_000 });
      const web = await startNginx(cwd);
      const viaSocks = (kind, port, host) => `--${kind} 127.0.0.1:${port} http://${host}:${web}/page`;
      const fetches = [
        'http://localhost:$TSH_PORT/page',
        'http://127.0.0.1:$TSH_PORT_2/page',
        viaSocks('socks4', '$TSH_PORT_3', '127.0.0.1'),
        viaSocks('socks4a', '$TSH_PORT_3', 'localhost'),
        viaSocks('socks5', '$TSH_PORT_3', '127.0.0.1'),
        viaSocks('socks5-hostname', '$TSH_PORT_3', 'localhost'),
        viaSocks('socks5-hostname', '$TSH_PORT_4', 'localhost'),
        '--unix-socket "$TSH_SOCKET_5" http://localhost/page',
      ];
      const script = `${fetches.map((fetch, i) => `curl -sSf -o got${i} ${fetch}`).join(' && ')} && exit 7`;
      const target = `127.0.0.1:${web}`;
      const specs = [`-L0:${target}`, `-R0:${target}`, '-D0', '-R0', `-L./web socket:${target}`];
      const result = await forward(['--transport', transport, ...specs, 'near', '--run', script], { cwd });
      expect(result).toMatchObject({ status: 7, stdout: '', stderr: '' });
      for (const i of fetches.keys()) expect(sha256(`${cwd}/got${i}`)).toBe(sha256(`${cwd}/page`));
      expect(existsSync(`${cwd}/web socket`)).toBe(false);
    },
  );

  test('what a --run command sent just before it ended still arrives', async ({ expect }) => {
    let received = 0;
    const sink = await startTarget((socket) =>
      socket.on('data', ({ length }) => (received += length)).on('end', () => socket.end()),
    );
    await sshd.addLink('slow', { rttMs: 100 });
    const script = `bash -c 'head -c 4000000 /dev/zero >/dev/tcp/127.0.0.1/$TSH_PORT'`;
    expect((await forward([`-L0:127.0.0.1:${sink.port}`, 'slow', '--run', script])).status).toBe(0);
    await expect.poll(() => received).toBe(4_000_000);
  });

  test('a signal goes to the --run command and its children, and its status comes back', async ({ expect }) => {
    const running = startForward(['-D0', 'near', '--run', `trap 'exit 9' TERM; sh -c 'echo started; exec sleep 600'`]);
    await until(() => running.stdout().includes('started'));
    running.child.kill('SIGTERM');
    expect((await running.done).status).toBe(9);
  });

  test('a login refused after a drop ends it with 255, and ends the --run command', async ({ expect }) => {
    const own = await startSshd();
    const relay = await own.addLink('far');
    const running = startTsh(['forward', '-F', own.config, '-D0', 'far', '--run', 'echo started; sleep 600']);
    await until(() => running.stdout().includes('started'));
    rmSync(`${own.identity}.pub`);
    relay.cut();
    expect(await running.done).toMatchObject({
      status: 255,
      stderr: expect.stringMatching(/reconnecting.*\n.*log in/s),
    });
  });

  test("--json tells of the config's forwards, each stream, and the end", async ({ expect }) => {
    const target = { host: '127.0.0.1', port: echo.port };
    const lines = [
      `LocalForward 0 127.0.0.1:${echo.port}`,
      `RemoteForward 0 127.0.0.1:${echo.port}`,
      'DynamicForward 0',
    ];
    // ssh refuses a whole config that holds a local port 0, so the shared one must stay free of it.
    const config = join(scratchFolder(), 'config');
    writeFileSync(config, [...lines, `Include ${sshd.config}`].join('\n'));
    const running = startTsh(['forward', '-F', config, '--json', 'near']);
    const { tunnels } = await waitForEvent(running, 'ready');
    const listen = { host: 'localhost', port: expect.any(Number) };
    expect(tunnels).toEqual([
      { tunnel: 1, flag: '-L', listen, target },
      { tunnel: 2, flag: '-R', listen, target },
      { tunnel: 3, flag: '-D', listen },
    ]);
    expect(await echoed(tunnels[1].listen.port, 'hello')).toBe('hello');
    const peer = { host: '127.0.0.1', port: expect.any(Number) };
    expect(await waitForEvent(running, 'close')).toEqual({
      event: 'close',
      tunnel: 2,
      client: 1,
      peer,
      target,
      bytesSent: 5,
      bytesReceived: 5,
    });

    const cutShort = await openStream(tunnels[0].listen.port);
    running.kill('SIGINT');
    expect(await running.done).toMatchObject({ status: 130, stderr: 'tsh forward: interrupted\n' });
    await expect.poll(() => cutShort.errored?.code).toBe('ECONNRESET');
  });

  test("with no destination it logs in to the target's host, and a pipe gets plain lines", async ({ expect }) => {
    const closedPort = await freePort();
    const running = startForward(['-N', '-L', `0:near:${echo.port}`, '-L', `0:near:${closedPort}`]);
    const [, open, closed] = await until(() => /^(\d+)\n(\d+)\n$/.exec(running.stdout()), running.stderr);
    expect(await echoed(Number(open), 'direct')).toBe('direct');
    dial(Number(closed));
    await until(() => running.stderr().includes('refused'));
    expect(running.stderr().split('\n')).toEqual([
      `tsh forward: -L localhost:${open} -> localhost:${echo.port}: listening`,
      `tsh forward: -L localhost:${closed} -> localhost:${closedPort}: listening`,
      'tsh forward: connected to near',
      'tsh forward: ready',
      expect.stringMatching(
        `^tsh forward: -L localhost:${closed} from 127.0.0.1:\\d+: connect to localhost:${closedPort}: .*refused`,
      ),
      '',
    ]);
  });

  test.for(['builtin', 'openssh'])(
    '-f returns once it is up, lets go of its pipes, and goes on mending: %s',
    async (transport, { expect }) => {
      const [pidFile, log] = ['pid', 'log'].map((name) => join(scratchFolder(), name));
      const relay = await sshd.addLink(`detached-${transport}`);
      const flags = ['-f', '--pidfile', pidFile, '-E', log, '--transport', transport];
      const { status, stdout } = await forward([...flags, `-L0:127.0.0.1:${echo.port}`, `detached-${transport}`]);
      expect(status).toBe(0);
      const pid = detachedPid(pidFile);
      expect(await echoed(Number(stdout), 'before')).toBe('before');
      relay.cut();
      await until(() => /Z .*reconnecting.*Z ready\n$/s.test(readFileSync(log, 'utf8')));
      expect(await echoed(Number(stdout), 'after')).toBe('after');
      process.kill(pid);
      await expect.poll(() => existsSync(pidFile)).toBe(false);
      expect(await accepts(Number(stdout))).toBe(false);
    },
  );

  test('a port in use fails with status 1 before any login, and leaves nothing behind', async ({ expect }) => {
    const cwd = scratchFolder();
    const relay = await sshd.addLink('untouched');
    const result = await forward(['-f', '--pidfile=pid', '-D./first', `-D${echo.port}`, 'untouched'], { cwd });
    expect(result.status).toBe(1);
    expect(result.stderr).toContain(`listen on localhost:${echo.port}: address already in use\n`);
    expect([existsSync(`${cwd}/pid`), existsSync(`${cwd}/first`), relay.connections]).toEqual([false, false, 0]);
  });

  test('a port that the server forbids fails with status 1, and a server out of reach with 255', async ({ expect }) => {
    const strict = await startSshd({ settings: ['AllowTcpForwarding local'] });
    const refused = await tsh(['forward', '-F', strict.config, '--json', '-R0:a:1', 'near']);
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('AllowTcpForwarding') });
    expect(eventsOf(refused.stdout).map(({ event }) => event)).toEqual(['connected', 'error']);
    expect((await forward(['-D0', '-p', `${await freePort()}`, 'near'])).status).toBe(255);
  });

  test('a changed host key ends it, however lax the checking', async ({ expect }) => {
    const cwd = writeFiles(scratchFolder(), {
      known: `[127.0.0.1]:${sshd.port} ${readFileSync(`${sshd.identity}.pub`)}`,
    });
    const lax = ['-oStrictHostKeyChecking=no', '-oUserKnownHostsFile=known'];
    expect(await forward([...lax, '-D0', 'near', '--run', 'true'], { cwd })).toMatchObject({
      status: 255,
      stderr: expect.stringContaining('it has changed'),
    });
  });

  test('under nohup it outlives a hangup, and otherwise ends', async ({ expect }) => {
    const args = ['forward', '-F', sshd.config, `-L0:127.0.0.1:${echo.port}`, 'near'];
    const [kept, plain] = [start('nohup', [TSH, ...args]), startTsh(args)];
    const [port] = await Promise.all([kept, plain].map(({ stdout, stderr }) => until(stdout, stderr)));
    for (const running of [kept, plain]) running.kill('SIGHUP');
    expect((await plain.done).status).toBe(129);
    expect(await echoed(Number(port), 'still here')).toBe('still here');
    kept.kill('SIGTERM');
    expect((await kept.done).status).toBe(143);
  });

  test('StreamLocalBindUnlink replaces a socket at either end, and never another kind of file', async ({ expect }) => {
    const cwd = writeFiles(scratchFolder(), { precious: 'kept' });
    await must('python3', ['-c', 'import socket\nfor n in "ab": socket.socket(socket.AF_UNIX).bind(n)'], { cwd });
    const unlinking = (specs) => forward(['-oStreamLocalBindUnlink=yes', ...specs, 'near', '--run', 'true'], { cwd });
    expect((await unlinking(['-D./a', `-R${cwd}/b`])).status).toBe(0);
    expect((await unlinking(['-D./precious'])).status).toBe(1);
    expect((await unlinking([`-R${cwd}/precious`])).status).toBe(1);
    expect(statSync(`${cwd}/precious`).size).toBe(4);
  });

  test.for([
    [['-D1000', '-D*:1001', '-D127.0.0.2:1002'], '127.0.0.1:1000 [::1]:1000 0.0.0.0:1001 [::]:1001 127.0.0.2:1002'],
    [['-4g', '-D1000', '-Dlocalhost:1001'], '0.0.0.0:1000 127.0.0.1:1001'],
  ])('%j listens on %s, in a network of its own', async ([flags, addresses], { expect }) => {
    // The ports are bound before the login, so a ProxyCommand can list them.
    const list = join(scratchFolder(), 'list');
    const command = [TSH, 'forward', '-Fnone', ...flags, `-oProxyCommand=ss -Hltn >${list}`, 'nowhere'];
    await run('unshare', ['-rn', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', ...command]);
    expect(
      readFileSync(list, 'utf8')
        .match(/\S+:\d+/g)
        .sort(),
    ).toEqual(addresses.split(' ').sort());
  });

  test.for([
    [['-L', '5555:imap', 'near'], '-L "5555:imap": the target "imap" lacks its port\n             The form is -L'],
    [['near'], 'nothing to forward to "near"'],
    [['-D0'], 'a destination is needed'],
    [['-L0:a:1', '-L0:b:1'], '-L names both "a" and "b"'],
    [['-D0', 'near', 'sleep', '1'], 'unexpected "sleep"'],
    [['-f', '--run=true', '-D0', 'near'], '-f and --run cannot be used together'],
  ])('%j is refused with status 1', async ([args, message], { expect }) => {
    expect(await forward(args)).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
  });

  test('at a terminal the view follows a stream, a drop and the repair, and q leaves it clean', async ({ expect }) => {
    const relay = await sshd.addLink('watched');
    const terminal = await openTerminal();
    await terminal.enter(`tsh forward -F ${sshd.config} -R 0:127.0.0.1:${echo.port} watched; echo "status $?"`);
    const [, port] = /● -R localhost:(\d+)/.exec(await terminal.waitFor(/round trip.*● -R.* up$/ms));
    const socket = await openStream(Number(port));
    await terminal.waitFor(new RegExp(`127.0.0.1:${socket.localPort} +↑ 1 B +↓ 1 B`));
    relay.refusing = true;
    relay.cut();
    await terminal.waitFor(/○ -R.*reconnecting$.*lost/ms);
    relay.refusing = false;
    await terminal.waitFor(/1 reconnect$.* up$/ms);
    await terminal.press('q');
    expect(await terminal.waitFor('status 0')).not.toContain('round trip');
    expect(await terminal.cursorVisible()).toBe(true);
  });

  test('-f asks for a passphrase first, and then outlives its terminal and a drop', async ({ expect }) => {
    const cwd = scratchFolder();
    writeFileSync(`${cwd}/key`, readFileSync(sshd.identity), { mode: 0o600 });
    await must('ssh-keygen', ['-q', '-p', '-a', '1', '-N', 'open sesame', '-f', `${cwd}/key`]);
    const relay = await sshd.addLink('asking');
    writeFileSync(`${cwd}/config`, readFileSync(sshd.config, 'utf8').replaceAll(sshd.identity, `${cwd}/key`));
    const terminal = await openTerminal({ cwd });
    await terminal.enter(
      `tsh forward -F config -f --pidfile pid -L ./s:127.0.0.1:${echo.port} asking; echo "status $?"`,
    );
    await terminal.waitFor(/passphrase/i);
    await terminal.enter('open sesame');
    await terminal.waitFor('status 0');
    detachedPid(`${cwd}/pid`);
    await terminal.tmux('kill-server');
    relay.cut();
    expect(await echoed(`${cwd}/s`, 'alive')).toBe('alive');
  });

  test('a --run command that survives Ctrl-C hears it once and keeps its tunnel', async ({ expect }) => {
    const cwd = writeFiles(scratchFolder(), {
      script: `trap 'echo heard' INT; sh -c "echo waiting; exec sleep 600"
        exec 3<>/dev/tcp/127.0.0.1/$TSH_PORT; echo through >&3; head -n1 <&3`,
    });
    const terminal = await openTerminal({ cwd });
    await terminal.enter(
      `tsh forward -F ${sshd.config} -L 0:near:${echo.port} --run 'exec bash script'; echo "status $?"`,
    );
    await terminal.waitFor('waiting');
    await terminal.press('C-c');
    expect(await terminal.waitFor(/status \d/)).toMatch(/waiting\n\^Cheard\nthrough\nstatus 0/);
  });
});
