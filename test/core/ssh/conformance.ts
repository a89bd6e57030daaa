import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { ConnectionLostError, RequestRefusedError } from '../../../src/core/base/errors.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { accepts, freePort, until } from '../../support/process.js';
import { onCleanUp, scratchFolder } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';

const MiB = 2 ** 20;
export const loopback = (port) => ({ host: '127.0.0.1', port });

/** All that a session writes, and how it ended. */
export async function outcome(starting, input = '') {
  const session = await starting;
  session.end(input);
  const [bytes, stderr, status] = await Promise.all([buffer(session), text(session.stderr), session.exited]);
  return { bytes, stdout: bytes.toString(), stderr, ...status };
}

/** Answers only once the client has half-closed, with what it sent. */
export function echoAtEnd(stream) {
  const pieces = [];
  stream.on('data', (piece) => pieces.push(piece)).on('end', () => stream.end(Buffer.concat(pieces)));
  stream.on('error', () => {});
}

export async function serve(handler, endpoint = loopback(0)) {
  const server = createServer({ allowHalfOpen: true }, handler);
  await once(server.listen(endpoint), 'listening');
  onCleanUp(() => server.close());
  return 'path' in endpoint ? endpoint : loopback(server.address().port);
}

export async function expectEcho(stream, size = 3 * MiB) {
  const sent = randomBytes(size);
  stream.end(sent);
  expect((await buffer(stream)).equals(sent)).toBe(true);
}

/** Logs in with the server's own config. The connection is closed at clean-up. */
export async function connectTo(sshd, name, options = {}) {
  const connection = await (await resolveHost(name, { configFile: sshd.config, ...options })).connect();
  onCleanUp(() => connection.close());
  return connection;
}

/** What every Connection must do. */
export function connectionConformance(transport) {
  const logIn = (server, name, sshOptions) => connectTo(server, name, { transport, sshOptions });
  let sshd;
  let shared;
  let links = 0;
  const overRelay = async (sshOptions = []) => {
    const name = `link${links++}`;
    const relay = await sshd.addLink(name);
    return { relay, name, connection: await logIn(sshd, name, sshOptions) };
  };
  const rekeysOf = (server) => server.log().split('SSH2_MSG_NEWKEYS received').length - 2;

  beforeAll(async () => {
    sshd = await startSshd({ settings: ['AcceptEnv TSH_*', 'MaxSessions 100', 'MaxStartups 100'] });
    shared = await logIn(sshd, 'near', []);
  });

  describe.concurrent('sessions', () => {
    test('stdout, stderr and the exit status arrive apart', async () => {
      const result = await outcome(shared.exec('echo out; echo err >&2; exit 7'));
      expect(result).toMatchObject({ stdout: 'out\n', stderr: 'err\n', code: 7 });
    });

    test("status 255 is the program's, not a lost connection", async () => {
      expect(await outcome(shared.exec('exit 255'))).toMatchObject({ code: 255 });
    });

    test('more than a window of data passes both ways unchanged, and the end of input arrives', async () => {
      const sent = randomBytes(9 * MiB);
      expect((await outcome(shared.exec('cat'), sent)).bytes.equals(sent)).toBe(true);
    });

    test('more than a window of stderr passes', async () => {
      expect((await outcome(shared.exec('head -c 5000000 /dev/zero >&2'))).stderr).toHaveLength(5_000_000);
    });

    test('first bytes and many small writes keep their order', async () => {
      const session = await shared.exec('cat', { firstBytes: Buffer.from('first\n') });
      const lines = Array.from({ length: 20_000 }, (_, i) => (i % 7 ? `${i}\n` : ''));
      for (const line of lines) session.write(line);
      expect((await outcome(session)).stdout).toBe(`first\n${lines.join('')}`);
    });

    test('a buffer may be reused once its write has called back', async () => {
      const session = await shared.exec('cat');
      const echoed = buffer(session);
      const reused = Buffer.alloc(MiB);
      for (let i = 0; i < 4; i++) await new Promise((written) => session.write(reused.fill(i), written));
      session.end();
      expect((await echoed).equals(Buffer.concat([0, 1, 2, 3].map((i) => Buffer.alloc(MiB, i))))).toBe(true);
    });

    test('a command keeps bytes that are not UTF-8', async () => {
      const { bytes } = await outcome(shared.exec("printf %s 'caf\udce9 $x'"));
      expect(bytes).toEqual(Buffer.from('caf\xe9 $x', 'latin1'));
    });

    test('the signal that killed a program is reported', async () => {
      expect(await outcome(shared.exec('kill -TERM $$'))).toMatchObject({ signal: 'TERM' });
    });

    test('variables reach the program as they are', async () => {
      const value = `a "b" 'c' $d \\ %h #`;
      expect((await outcome(shared.exec('printf %s "$TSH_A"', { env: { TSH_A: value } }))).stdout).toBe(value);
    });

    test('SetEnv applies to every session', async () => {
      const connection = await logIn(sshd, 'near', ['SetEnv=TSH_SET=yes']);
      const { stdout } = await outcome(connection.exec('echo $TSH_SET $TSH_B', { env: { TSH_B: 'b' } }));
      expect(stdout).toBe('yes b\n');
    });

    test('a shell reads its commands from the channel', async () => {
      expect(await outcome(shared.shell(), 'exit $((40 + 2))\n')).toMatchObject({ code: 42 });
    });

    test('a terminal has the type, size and modes asked for, and can be resized', async () => {
      const pty = { term: 'vt220', rows: 9, columns: 50, modes: { ECHO: 0, VERASE: 8 } };
      const session = await shared.exec('echo $TERM; stty size; read _; stty -a', { pty });
      let seen = '';
      session.on('data', (piece) => {
        seen += piece;
      });
      await until(
        () => seen === 'vt220\r\n9 50\r\n',
        () => seen,
      );
      session.resize({ rows: 33, columns: 120 });
      session.write('\n');
      await once(session, 'end');
      expect(seen).toMatch(/rows 33; columns 120;.* erase = \^H;.* -echo /s);
    });

    test('a subsystem starts', async () => {
      const session = await shared.subsystem('sftp');
      session.write(Buffer.of(0, 0, 0, 5, 1, 0, 0, 0, 3));
      const [version] = await once(session, 'data');
      expect([...version.subarray(4, 9)]).toEqual([2, 0, 0, 0, 3]);
      session.destroy();
    });

    test('a subsystem that the server lacks is refused by name, and the connection goes on', async () => {
      const error = await shared.subsystem('absent').catch((thrown) => thrown);
      expect(error).toBeInstanceOf(RequestRefusedError);
      expect(error.message).toContain('"absent"');
      expect((await outcome(shared.exec('echo on'))).stdout).toBe('on\n');
    });

    test('a program that reads none of its input still delivers its output, and the channel closes', async () => {
      const session = await shared.exec('echo early');
      const closed = new Promise((resolve) => session.on('close', resolve));
      expect(await outcome(session, Buffer.alloc(8 * MiB))).toMatchObject({ stdout: 'early\n', code: 0 });
      await closed;
    });

    test('a reader that stalls holds back its own program and no other', async () => {
      const done = join(scratchFolder(), 'done');
      const stalled = await shared.exec(`head -c ${24 * MiB} /dev/zero; touch ${done}`);
      await once(stalled, 'readable');
      expect((await outcome(shared.exec(`head -c ${32 * MiB} /dev/zero`))).bytes).toHaveLength(32 * MiB);
      expect(existsSync(done)).toBe(false);
      expect(stalled.readableLength).toBeLessThanOrEqual(2 * MiB);
      expect((await outcome(stalled)).bytes).toHaveLength(24 * MiB);
    });

    test("destroying a session ends the program's input", async () => {
      const done = join(scratchFolder(), 'done');
      const session = await shared.exec(`echo up; cat; touch ${done}`);
      await once(session, 'data');
      session.destroy();
      await session.exited;
      await until(() => existsSync(done));
    });

    test('a session beyond MaxSessions is refused, with no second login', async () => {
      const strict = await startSshd({ settings: ['MaxSessions 1'] });
      const connection = await logIn(strict, 'near', []);
      const first = await connection.exec('cat');
      await expect(connection.exec('true')).rejects.toBeInstanceOf(RequestRefusedError);
      expect((await outcome(first, 'still here')).stdout).toBe('still here');
      expect(strict.log().match(/Accepted publickey/g)).toHaveLength(1);
    });
  });

  describe.concurrent('forwarding', () => {
    const socketPath = () => ({ path: join(scratchFolder(), 'a socket') });

    test('a dialled port answers after a half-close', async () => {
      await expectEcho(await shared.dial(await serve(echoAtEnd)));
    });

    test('a dialled Unix socket answers after a half-close', async () => {
      await expectEcho(await shared.dial(await serve(echoAtEnd, socketPath())));
    });

    test('a target that half-closes first still gets what is sent afterwards', async () => {
      let received;
      const target = await serve((socket) => {
        socket.end('bye');
        received = text(socket);
      });
      const channel = await shared.dial(target);
      await once(channel.resume(), 'end');
      channel.end('late');
      expect(await received).toBe('late');
    });

    test('a port that nobody listens on is refused with the reason', async () => {
      const error = await shared.dial(loopback(await freePort())).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(RequestRefusedError);
      expect(error.message).toMatch(/connection refused/);
    });

    test('the server listens on a port of its choice until the listener is closed', async () => {
      const listener = await shared.listen(loopback(0), echoAtEnd);
      await expectEcho(connect({ ...listener.endpoint, allowHalfOpen: true }));
      await listener.close();
      await until(async () => !(await accepts(listener.endpoint.port)));
    });

    test('the server listens on a Unix socket', async () => {
      const { endpoint } = await shared.listen(socketPath(), echoAtEnd);
      await expectEcho(connect({ ...endpoint, allowHalfOpen: true }));
    });

    test('a port that is taken is refused', async () => {
      await expect(shared.listen(await serve(echoAtEnd), echoAtEnd)).rejects.toBeInstanceOf(RequestRefusedError);
    });
  });

  describe.concurrent('the connection', () => {
    async function expectAllLost(connection, end) {
      const session = await connection.exec('exec sleep 60');
      const channel = await connection.dial(await serve(echoAtEnd));
      const blockedWrite = new Promise((resolve) => session.write(Buffer.alloc(16 * MiB), resolve));
      const failures = [text(session), session.exited, text(channel)].map((work) => work.catch((error) => error));
      end();
      for (const failure of failures) expect(await failure).toBeInstanceOf(ConnectionLostError);
      expect(await blockedWrite).toBeInstanceOf(Error);
      await connection.closed;
      await expect(connection.exec('true')).rejects.toBeInstanceOf(ConnectionLostError);
      await expect(connection.dial(loopback(sshd.port))).rejects.toBeInstanceOf(ConnectionLostError);
      await expect(connection.listen(loopback(0), echoAtEnd)).rejects.toBeInstanceOf(ConnectionLostError);
    }

    test.for(['no', 'yes'])(
      'a drop is an error on every channel, never an end of file (Compression %s)',
      async (on) => {
        const { relay, name, connection } = await overRelay([`Compression=${on}`]);
        await expectAllLost(connection, relay.cut);
        expect((await connection.closed).message).toContain(`connection to "${name}" lost: `);
        connection.close();
      },
    );

    test('close() fails what is open, does not wait for a silent server, and gives no reason', async () => {
      const { relay, connection } = await overRelay();
      await expectAllLost(connection, () => {
        relay.silence();
        connection.close();
      });
      expect(await connection.closed).toBeUndefined();
    });

    test('ServerAliveInterval probes an idle link', async () => {
      // The relay runs in this process, so with a low count a busy machine would look like a dead link.
      const { relay, connection } = await overRelay(['ServerAliveInterval=1', 'ServerAliveCountMax=60']);
      await outcome(connection.exec('true'));
      for (let probe = 0; probe < 2; probe++) {
        const before = relay.bytesDown;
        expect(await Promise.race([until(() => relay.bytesDown > before), connection.closed])).toBe(true);
      }
    });

    test('ServerAliveCountMax ends a silent link', async () => {
      const { relay, connection } = await overRelay(['ServerAliveInterval=1', 'ServerAliveCountMax=5']);
      relay.silence();
      expect((await connection.closed).message).toMatch(/no answer|not responding/);
    });

    test('Compression shrinks what crosses the link', async () => {
      const { relay, connection } = await overRelay(['Compression=yes']);
      expect((await outcome(connection.exec('cat'), Buffer.alloc(2 * MiB))).bytes).toHaveLength(2 * MiB);
      expect(relay.bytesUp + relay.bytesDown).toBeLessThan(MiB / 4);
    });

    test.for([
      ['the client', [], ['RekeyLimit=512K']],
      ['the client, compressing', [], ['RekeyLimit=512K', 'Compression=yes']],
      ['the server', ['RekeyLimit 512K'], []],
      ['both', ['RekeyLimit 512K'], ['RekeyLimit=512K']],
    ])('data is unchanged through several rekeys begun by %s', async ([, settings, sshOptions]) => {
      const server = await startSshd({ settings: ['LogLevel DEBUG1', ...settings] });
      const connection = await logIn(server, 'near', sshOptions);
      const sent = randomBytes(4 * MiB);
      expect((await outcome(connection.exec('cat'), sent)).bytes.equals(sent)).toBe(true);
      expect(rekeysOf(server)).toBeGreaterThanOrEqual(3);
    });

    test("RekeyLimit's time renews the keys of a quiet connection", async () => {
      const server = await startSshd({ settings: ['LogLevel DEBUG1'] });
      const connection = await logIn(server, 'near', ['RekeyLimit=default 1']);
      const session = await connection.exec('cat');
      await until(() => session.write('.') && rekeysOf(server) >= 2);
      expect((await outcome(connection.exec('echo on'))).stdout).toBe('on\n');
    });
  });
}
