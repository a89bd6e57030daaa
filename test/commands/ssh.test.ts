import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { echoAtEnd, expectEcho, serve } from '../core/ssh/conformance.js';
import { accepts, freePort, must, run, start, startTsh, TSH, tsh, until } from '../support/process.js';
import { onCleanUp, scratchFolder, sha256, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';

let sshd;
const words = (...args) => ['ssh', '-F', sshd.config, ...args];
const ssh = (args, options) => tsh(words(...args), options);

beforeAll(async () => {
  sshd = await startSshd({ settings: ['AcceptEnv TSH_* GIT_*', 'MaxStartups 100'] });
});

describe.concurrent('a command', () => {
  test('gets its words and input as given, and its output, errors and status come back apart', async () => {
    const input = randomBytes(3 << 20);
    const result = await ssh(['near', '-T', 'cat;', 'echo', '-n', '-p', '>&2;', 'exit 9'], { input });
    expect(result).toMatchObject({ status: 9, stderr: '-p' });
    expect(result.bytes.equals(input)).toBe(true);
  });

  test('that is killed gives the status that a shell would', async () => {
    const result = await ssh(['near', 'kill -TERM $$']);
    expect(result).toMatchObject({ status: 143, stderr: 'tsh ssh: the remote command was killed by SIGTERM\n' });
  });

  test('ends tsh while input is still open, and -n leaves that input unread', async () => {
    expect(await startTsh(words('near', 'true')).done).toMatchObject({ status: 0 });
    const script = '"$@"; cat';
    const result = await run('sh', ['-c', script, 'sh', TSH, ...words('-n', 'near', 'wc -c')], { input: 'mine' });
    expect(result.stdout).toBe('0\nmine');
  });

  test('is stopped by a reader that goes away', async () => {
    const result = await run('sh', ['-c', '"$@" | head -c 4', 'sh', TSH, ...words('near', 'yes')]);
    expect(result).toMatchObject({ stdout: 'y\ny\n', stderr: '' });
  });

  test('whose output cannot be written gives 255, which is no status of its own', async () => {
    const result = await run('sh', ['-c', '"$@" >/dev/full', 'sh', TSH, ...words('near', 'echo lost')]);
    expect(result).toMatchObject({ status: 255, stderr: expect.stringContaining('no space left') });
  });

  test('under LogLevel DEBUG tells of the login, as with -v', async () => {
    expect((await ssh(['-oLogLevel=DEBUG', 'near', 'true'])).stderr).toContain('near: logged in with publickey');
  });

  test('cut off by a drop gives 255 and the cause', async () => {
    const relay = await sshd.addLink('dropping');
    const { stdout, done } = startTsh(words('dropping', 'echo up; cat'));
    await until(() => stdout() === 'up\n');
    relay.cut();
    expect(await done).toMatchObject({ status: 255, stderr: expect.stringContaining('to "dropping" lost') });
  });

  test('gets SetEnv and SendEnv, runs as RemoteCommand, and follows LocalCommand', async () => {
    const options = ['SetEnv=TSH_A="a b"', 'SendEnv=TSH_B*', 'RemoteCommand=echo %n $TSH_A $TSH_B1 $TSH_C'];
    options.push('PermitLocalCommand=yes', 'LocalCommand=echo local %p');
    const { stdout } = await ssh([...options.map((line) => `-o${line}`), 'near'], {
      env: { TSH_B1: 'c', TSH_C: 'no' },
    });
    expect(stdout).toBe(`local ${sshd.port}\nnear a b c\n`);
  });

  test('has no terminal when input is a pipe, unless -t is given twice', async () => {
    expect(await ssh(['-t', 'near', 'tty'])).toMatchObject({
      stdout: 'not a tty\n',
      stderr: 'Pseudo-terminal will not be allocated because stdin is not a terminal.\n',
    });
    expect(await ssh(['-qtt', 'near', 'tty'])).toMatchObject({
      stdout: expect.stringMatching(/pts.*\r\n/),
      stderr: '',
    });
  });

  test('-s starts a subsystem, and -E takes the messages', async () => {
    const log = join(scratchFolder(), 'log');
    const input = Buffer.of(0, 0, 0, 5, 1, 0, 0, 0, 3);
    const { child, done, stdout } = startTsh(words('-vE', log, '-caes256-ctr', '-s', 'near', 'sftp'));
    child.stdin.write(input);
    await until(() => stdout().includes('posix-rename'));
    child.stdin.end();
    expect(await done).toMatchObject({ status: 0, stderr: '' });
    expect(readFileSync(log, 'utf8')).toContain('cipher aes256-ctr');
  });
});

describe.concurrent('the command line', () => {
  test.for([
    [[], 'a destination is needed'],
    [['-Z', 'near'], 'unknown flag -Z'],
    [['-f', 'near'], '-f needs a command, or -N'],
    [['-W', 'db', 'near'], '-W takes HOST:PORT'],
    [['-oRemoteCommand=a', 'near', 'b'], 'has a RemoteCommand'],
    [['--transport=builtin', '-M', 'near'], "-M needs the system's ssh"],
    [['-s', 'near', 'absent'], 'start subsystem "absent" on "near": refused'],
  ])('%j fails with 255: %s', async ([args, message]) => {
    expect(await ssh(args)).toMatchObject({ status: 255, stderr: expect.stringContaining(message) });
  });

  test.for([
    '-A -a -oForwardAgent=yes -tt -oUser=first -l second -p 1 -p 2 -4C -e ^A -Snone -gnq',
    '-oRequestTTY=force -T -Y -N -f -L 1:db:2 -R 3:db:4 -D 5 -oDynamicForward=6 -c aes128-ctr -m hmac-sha1 -e \\',
    '-l DOM\\me -W db:22 -oDynamicForward=6 -b 127.0.0.1 -K',
  ])("-G prints what ssh's does for %s", async (flags) => {
    const keys =
      /^(user|port|addressfamily|compression|forwardagent|forwardx11|requesttty|sessiontype|stdinnull|forkafter\w+|escapechar|controlpath|gatewayports|loglevel|\w+forward|bindaddress|gssapidelegatecredentials|clearallforwardings) /;
    const args = words('-G', ...flags.split(' '), 'near');
    const [ours, theirs] = await Promise.all([must(TSH, args), must('ssh', args.slice(1))]);
    const chosen = (listing) => listing.split('\n').filter((line) => keys.test(line));
    expect(chosen(ours)).toEqual(chosen(theirs));
  });

  test("-V prints the version, where ssh's does", async () => {
    expect(await tsh(['ssh', '-V'])).toMatchObject({ status: 0, stderr: expect.stringMatching(/^tsh \d/) });
  });
});

describe.concurrent('forwarding', () => {
  test('-W joins the standard streams to an address, which makes tsh a ProxyCommand', async () => {
    const proxy = `-oProxyCommand=${TSH} ${words('-W', '%h:%p', 'near').join(' ')}`;
    expect(await must('ssh', ['-F', sshd.config, proxy, 'near', 'echo through'])).toBe('through\n');
  });

  test('-L and -R work beside a command, and an open connection outlasts it', async () => {
    const [{ port }, local] = [await serve(echoAtEnd), await freePort()];
    const specs = ['-L', `${local}:127.0.0.1:${port}`, '-R', `0:127.0.0.1:${port}`];
    const { child, done, stderr, stdout } = startTsh(words(...specs, 'near', 'echo up; cat; echo over'));
    await until(() => stdout() === 'up\n');
    const remote = Number(/^Allocated port (\d+) for remote forward to /.exec(stderr())[1]);
    const lingering = connect({ port: local, host: '127.0.0.1', allowHalfOpen: true });
    await expectEcho(connect({ port: remote, host: '127.0.0.1', allowHalfOpen: true }), 1000);
    child.stdin.end();
    await until(() => stdout().endsWith('over\n'));
    await expectEcho(lingering, 1000);
    expect((await done).status).toBe(0);
  });

  test('a port that is taken is a warning, or with ExitOnForwardFailure the end', async () => {
    const args = ['-L', `127.0.0.1:${sshd.port}:db:1`, 'near', 'echo ran'];
    const stderr = expect.stringContaining(`${sshd.port}`);
    expect(await ssh(args)).toMatchObject({ status: 0, stdout: 'ran\n', stderr });
    expect(await ssh(['-oExitOnForwardFailure=yes', ...args])).toMatchObject({ status: 255, stdout: '', stderr });
  });

  test('-f returns once the forwards are up, and -N lasts until the connection ends', async () => {
    const [relay, local] = [await sshd.addLink('background'), await freePort()];
    const { child } = startTsh(words('-fN', '-D', `${local}`, 'background'), { stdio: 'ignore' });
    await until(() => child.exitCode !== null);
    expect([child.exitCode, await accepts(local)]).toEqual([0, true]);
    relay.cut();
    await until(async () => !(await accepts(local)));
  });

  test('-A lends the agent, but not a key that was added for other hosts', async () => {
    const folder = scratchFolder();
    const env = { SSH_AUTH_SOCK: join(folder, 'agent') };
    start('ssh-agent', ['-D', '-a', env.SSH_AUTH_SOCK]);
    await until(() => existsSync(env.SSH_AUTH_SOCK));
    const hostKey = readFileSync(`${sshd.hostKey}.pub`, 'utf8');
    writeFiles(folder, { known: `elsewhere ${hostKey}` });
    for (const [name, ...limits] of [['free'], ['limited', '-H', join(folder, 'known'), '-h', 'elsewhere']]) {
      await must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-C', name, '-f', join(folder, name)]);
      await must('ssh-add', [...limits, join(folder, name)], { env });
    }
    const listed = async (...flags) => (await ssh([...flags, 'near', 'ssh-add -l'], { env })).stdout;
    expect(await listed('-A')).toMatch(/^[^\n]* free \(ED25519\)\n$/);
    expect(await listed()).toBe('');
  });
});

describe.concurrent('with other programs', () => {
  test('rsync copies through it', async () => {
    const [from, to] = [writeFiles(scratchFolder(), { 'a b/big': 5 << 20 }), scratchFolder()];
    await must('rsync', ['-a', '-e', [TSH, ...words()].join(' '), `${from}/`, `${sshd.user}@near:${to}`]);
    expect(sha256(join(to, 'a b/big'))).toBe(sha256(join(from, 'a b/big')));
  });

  test("git clones through it, from a URL with a port, and speaks git's protocol 2", async () => {
    const [origin, copy] = [writeFiles(scratchFolder(), { file: 'text' }), scratchFolder()];
    const script = 'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm one';
    await must('sh', ['-c', script], { cwd: origin });
    const env = { GIT_SSH_COMMAND: [TSH, ...words()].join(' '), GIT_TRACE_PACKET: '1' };
    const { stderr } = await run('git', ['clone', '-q', `ssh://near:${sshd.port}${origin}`, copy], { env });
    expect(stderr).toContain('< version 2');
    expect(readFileSync(join(copy, 'file'), 'utf8')).toBe('text');
  });

  test("-M, -S and -O share one login through the system's ssh", async () => {
    const relay = await sshd.addLink('shared');
    const control = ['-S', join(scratchFolder(), 'control')];
    onCleanUp(() => run('ssh', ['-F', 'none', ...control, '-O', 'exit', 'shared']));
    expect((await tsh(words(...control, '-MNf', 'shared'), { stdio: 'ignore' })).status).toBe(0);
    expect(await ssh([...control, 'shared', 'echo "a  b"; exit 4'])).toMatchObject({ status: 4, stdout: 'a  b\n' });
    expect(relay.connections).toBe(1);
    expect((await ssh([...control, '-O', 'exit', 'shared'])).status).toBe(0);
    await until(() => !existsSync(control[1]));
  });
});
