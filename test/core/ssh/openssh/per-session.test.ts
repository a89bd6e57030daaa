import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { ConnectError, ConnectionLostError, RequestRefusedError } from '../../../../src/core/base/errors.js';
import { resolveHost } from '../../../../src/core/ssh/resolve.js';
import { accepts, freePort, must, start, until } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { connectTo, echoAtEnd, expectEcho, loopback, outcome, serve } from '../conformance.js';

const SFTP_INIT = { firstBytes: Buffer.of(0, 0, 0, 5, 1, 0, 0, 0, 3) };

describe.concurrent("over the user's live master", () => {
  async function startMaster(settings = []) {
    const sshd = await startSshd({ settings });
    const relay = await sshd.addLink('far');
    const control = join(scratchFolder(), 'control');
    start('ssh', ['-F', sshd.config, '-MNS', control, 'far']);
    await until(() => accepts(control));
    const options = { sshOptions: [`ControlPath=${control}`] };
    const check = () => must('ssh', ['-F', sshd.config, '-S', control, '-O', 'check', 'far']);
    return { sshd, relay, options, check, connection: await connectTo(sshd, 'far', options) };
  }

  test('sessions and forwards need no login, and only an extra connection makes one', async () => {
    const { sshd, relay, options, connection } = await startMaster();
    expect(connection.transport).toBe('openssh');
    const sent = randomBytes(3 << 20);
    const result = await outcome(connection.exec("cat; printf 'caf\udce9' | wc -c >&2; exit 255"), sent);
    expect(result).toMatchObject({ stderr: '4\n', code: 255 });
    expect(result.bytes.equals(sent)).toBe(true);
    await expectEcho(await connection.dial(await serve(echoAtEnd)));
    await expectEcho(await connection.dial(await serve(echoAtEnd, { path: join(scratchFolder(), 'socket') })));
    const listener = await connection.listen(loopback(0), echoAtEnd);
    await expectEcho(connect({ ...listener.endpoint, allowHalfOpen: true }));
    expect(relay.connections).toBe(1);

    connection.close();
    await until(async () => !(await accepts(listener.endpoint.port)));
    (await (await resolveHost('far', { configFile: sshd.config, ...options })).connect({ extra: true })).close();
    expect(relay.connections).toBe(2);
  });

  test('refusals cause no second login, and the master outlives them and us', async () => {
    const { relay, connection, check } = await startMaster(['MaxSessions 1']);
    await expect(connection.subsystem('absent', SFTP_INIT)).rejects.toBeInstanceOf(RequestRefusedError);
    await until(() => connection.subsystem('sftp', SFTP_INIT).catch(() => undefined));
    await expect(connection.subsystem('sftp', SFTP_INIT)).rejects.toBeInstanceOf(RequestRefusedError);
    expect(await text(await connection.dial(loopback(await freePort())))).toBe('');
    connection.close();
    await check();
    expect(relay.connections).toBe(1);
  });

  test('a drop is an error on every channel, never an end of file', async () => {
    const { relay, connection } = await startMaster();
    const session = await connection.exec('echo up; exec cat');
    const channel = await connection.dial(await serve((socket) => socket.on('error', () => {}).write('up')));
    await Promise.all([once(session, 'readable'), once(channel, 'readable')]);
    const failures = [text(session), session.exited, text(channel)].map((work) => work.catch((error) => error));
    relay.cut();
    for (const failure of [...failures, connection.closed]) expect(await failure).toBeInstanceOf(ConnectionLostError);
    await expect(connection.exec('true')).rejects.toBeInstanceOf(ConnectionLostError);
  });
});

describe.concurrent('through a wrapper program', () => {
  function wrapper(script) {
    const sshProgram = join(writeFiles(scratchFolder(), { wrapper: `#!/bin/sh\n${script}\n` }), 'wrapper');
    chmodSync(sshProgram, 0o755);
    return sshProgram;
  }
  const through = (sshProgram) => connectTo({ config: 'none' }, 'somehost', { sshProgram });

  test('it is called once a session, with the host and the command last, as scp calls it', async () => {
    const sshProgram = wrapper('printf "%s\\n" "$@" >>"$0.log"; for last; do :; done; exec sh -c "$last"');
    const connection = await through(sshProgram);
    expect(await outcome(connection.exec('cat; exit 3'), 'data')).toMatchObject({ stdout: 'data', code: 3 });
    const words = readFileSync(`${sshProgram}.log`, 'utf8').trimEnd().split('\n');
    expect(words.slice(words.indexOf('--'))).toEqual(['--', 'somehost', 'cat; exit 3']);
    await expect(connection.dial(loopback(await freePort()))).rejects.toBeInstanceOf(RequestRefusedError);
  });

  test('one that runs ssh carries a subsystem and variables', async () => {
    const sshd = await startSshd({ settings: ['AcceptEnv TSH_*'] });
    const connection = await connectTo(sshd, 'near', { sshProgram: wrapper('exec ssh "$@"') });
    const [version] = await once(await connection.subsystem('sftp', SFTP_INIT), 'data');
    expect(version[4]).toBe(2);
    const env = { TSH_A: `a "b" \\ $c` };
    expect((await outcome(connection.exec('printf %s "$TSH_A"', { env }))).stdout).toBe(env.TSH_A);
  });

  test('status 255 is a failure to connect before any output, and a lost connection after it', async () => {
    const early = await through(wrapper('echo "no route" >&2; exit 255'));
    const error = await early.subsystem('sftp', SFTP_INIT).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(ConnectError);
    expect(error.message).toBe('connect to "somehost": no route');
    const late = await through(wrapper('echo half; exit 255'));
    await expect(outcome(late.exec('cat'))).rejects.toBeInstanceOf(ConnectionLostError);
  });

  test('one that is missing is named', async () => {
    await expect(through(join(scratchFolder(), 'absent'))).rejects.toThrow(/run ".*absent": no such program/);
  });
});
