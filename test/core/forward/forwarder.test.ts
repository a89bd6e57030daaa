import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { beforeAll, describe, test } from 'vitest';
import { MiB } from '../../../src/core/base/bytes.js';
import { LoginError } from '../../../src/core/base/errors.js';
import { FORWARD_DEFAULTS, Forwarder } from '../../../src/core/forward/forwarder.js';
import { parseForward } from '../../../src/core/forward/spec.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { accepts, freePort, until } from '../../support/process.js';
import { onCleanUp, scratchFolder } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { dial, echoed, exchange, openStream, startTarget } from './support.js';

let sshd;
let echo;
let links = 0;

beforeAll(async () => {
  const settings = ['MaxStartups 100', 'AddressFamily inet'];
  [sshd, echo] = await Promise.all([startSshd({ settings }), startTarget()]);
});

const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');
const socks5 = (port, command = 1) => [5, 1, 0, 5, command, 0, 1, 127, 0, 0, 1, port >> 8, port & 255];

describe.concurrent.for(['builtin', 'openssh'])('over the %s transport', (transport) => {
  /** Starts specs such as "-L 0:host:1" over a relay of their own. `at` has each one's port or path. */
  async function forward(specs, { server = sshd, sshOptions = [], ...options } = {}) {
    const name = `link${links++}`;
    const relay = await server.addLink(name);
    const login = { configFile: server.config, transport, sshOptions, fallbackOptions: FORWARD_DEFAULTS };
    const host = await resolveHost({ host: name }, login);
    const events = [];
    const forwards = specs.map((spec) => parseForward(...spec.split(' ')));
    const forwarder = new Forwarder(host, forwards, {
      settings: host.config,
      onEvent: (event) => events.push(event),
      ...options,
    });
    onCleanUp(() => forwarder.close());
    const tunnels = await forwarder.start(new AbortController().signal);
    const ended = forwarder.keepUp().catch((error) => error);
    const seen = (type, count = 1) =>
      until(
        () => events.filter((event) => event.type === type)[count - 1],
        () => `${type} in ${JSON.stringify(events)}`,
      );
    const states = () => forwarder.snapshot().map(({ state }) => state);
    const at = tunnels.map(({ listen }) => listen.port ?? listen.path);
    return { forwarder, relay, events, seen, states, ended, at };
  }

  const bothWays = (port = echo.port) => [`-L 0:127.0.0.1:${port}`, `-R 0:127.0.0.1:${port}`];

  test.concurrent('ports and sockets at either end carry bytes unchanged, and count them', async ({ expect }) => {
    const folder = scratchFolder();
    await startTarget(undefined, `${folder}/target`);
    const { at, forwarder } = await forward(
      ['-L', '-R'].flatMap((flag) => [
        `${flag} 0:localhost:${echo.port}`,
        `${flag} 0:${folder}/target`,
        `${flag} ${folder}/a${flag}:127.0.0.1:${echo.port}`,
        `${flag} ${folder}/b${flag}:${folder}/target`,
      ]),
    );
    const bytes = randomBytes(300_000);
    for (const where of at) expect(digest(await exchange(where, bytes))).toBe(digest(bytes));
    await forwarder.idle();
    for (const tunnel of forwarder.snapshot())
      expect(tunnel).toMatchObject({ sent: 300_000, received: 300_000, total: 1 });
    expect(statSync(at[2]).mode & 0o777).toBe(0o600);
    forwarder.close();
    expect(existsSync(at[2])).toBe(false);
  });

  test.concurrent('a client that sends, half-closes and then waits gets all of the answer', async ({ expect }) => {
    const answer = randomBytes(3 * MiB);
    const { port } = await startTarget((socket) => socket.resume().on('end', () => socket.end(answer)));
    const { at } = await forward(bothWays(port));
    for (const where of at) expect(digest(await exchange(where, 'question'))).toBe(digest(answer));
  });

  test.concurrent('a target that half-closes first still gets all that the client sends', async ({ expect }) => {
    const uploads = [];
    const { port } = await startTarget((socket) => uploads.push(buffer(socket.end())));
    const { at } = await forward(bothWays(port));
    const bytes = randomBytes(3 * MiB);
    for (const [i, where] of at.entries()) {
      const client = dial(where);
      await once(client.resume(), 'end');
      client.end(bytes);
      expect(digest(await uploads[i])).toBe(digest(bytes));
    }
  });

  test.concurrent('a client that resets, and a target that refuses, disturb no other and leave nothing', async ({
    expect,
  }) => {
    const target = await startTarget();
    const closedPort = await freePort();
    const { at, events, seen, forwarder } = await forward([...bothWays(target.port), ...bothWays(closedPort)]);
    const bystanders = await Promise.all(at.slice(0, 2).map(openStream));
    for (const where of at.slice(0, 2)) (await openStream(where)).resetAndDestroy();
    for (const where of at.slice(2)) expect(await exchange(where, 'hello').catch(() => '')).toHaveLength(0);
    await seen('failure', 2);
    for (const { error } of events.filter(({ type }) => type === 'failure')) {
      expect(error).toMatch(new RegExp(`^connect to 127.0.0.1:${closedPort}: .*connection refused`, 'i'));
    }
    for (const socket of bystanders) expect(String(await buffer(socket.end('still here')))).toBe('still here');
    await forwarder.idle();
    await expect.poll(() => target.sockets.size).toBe(0);
  });

  test.concurrent('a reader that has stopped holds up its own stream only', async ({ expect }) => {
    const piece = Buffer.alloc(MiB);
    const flood = (socket) => socket.write(piece, (error) => error || flood(socket));
    const source = await startTarget(flood);
    const { at, forwarder } = await forward([...bothWays(source.port), ...bothWays()]);
    const stalled = at.slice(0, 2).map((where) => dial(where).pause());
    const carried = () =>
      forwarder
        .snapshot()
        .slice(0, 2)
        .map(({ sent, received }) => sent + received);
    await until(() => carried().every((bytes) => bytes > 0));
    // Until the floods stand still for as long as the other tunnels take to carry a megabyte.
    await until(async () => {
      const before = String(carried());
      for (const where of at.slice(2)) expect(await exchange(where, piece)).toHaveLength(MiB);
      return String(carried()) === before;
    });
    // The kernel's socket buffers and one channel window.
    for (const bytes of carried()) expect(bytes).toBeLessThan(32 * MiB);
    for (const socket of stalled) socket.destroy();
    await forwarder.idle();
  });

  test.concurrent('a drop resets open streams, holds new clients, and gets the same remote port back', async ({
    expect,
  }) => {
    const { at, relay, seen, states, forwarder } = await forward(bothWays());
    const broken = buffer(await openStream(at[0])).catch((error) => error.code);
    relay.refusing = true;
    relay.cut();
    expect(await broken).toBe('ECONNRESET');
    await seen('reconnecting', 2);
    expect(states()).toEqual(['waiting', 'waiting']);
    const held = echoed(at[0], 'held');
    await until(() => forwarder.snapshot()[0].clients.some(({ open }) => !open));
    relay.refusing = false;
    expect(await held).toBe('held');
    await seen('ready', 2);
    expect(await echoed(at[1], 'again')).toBe('again');
  });

  test.concurrent("a drop resets the connection to a remote forward's target", async ({ expect }) => {
    const target = await startTarget();
    const { at, relay } = await forward([`-R 0:127.0.0.1:${target.port}`]);
    await openStream(at[0]);
    const [served] = target.sockets;
    relay.cut();
    expect((await once(served, 'error'))[0].code).toBe('ECONNRESET');
  });

  test.concurrent('a client is held for a while only', async ({ expect }) => {
    const { at, relay, seen } = await forward(bothWays().slice(0, 1), { holdMs: 100 });
    relay.refusing = true;
    relay.cut();
    await seen('reconnecting');
    await expect(exchange(at[0], 'hello')).rejects.toMatchObject({ code: 'ECONNRESET' });
    expect((await seen('failure')).error).toContain('there is no connection to the server');
  });

  test.concurrent('a silent link is noticed, and a port that the server still holds is not up until it is free', async ({
    expect,
  }) => {
    const sshOptions = ['ServerAliveInterval=1', 'ServerAliveCountMax=3'];
    const { at, relay, seen, states, events } = await forward(bothWays(), { sshOptions });
    relay.silence();
    const cameDuringSilence = echoed(at[0], 'patient');
    await seen('refused');
    expect(await cameDuringSilence).toBe('patient');
    expect(states()).toEqual(['up', 'refused']);
    expect(events.filter(({ type }) => type === 'ready')).toHaveLength(1);
    relay.cutSilenced();
    await seen('ready', 2);
    expect(states()).toEqual(['up', 'up']);
    expect(events.filter(({ type }) => type === 'connected')).toHaveLength(2);
    expect(await echoed(at[1], 'free')).toBe('free');
  });

  test.concurrent('a remote socket comes back after a drop, though sshd leaves its file behind', async ({ expect }) => {
    const path = join(scratchFolder(), "it's");
    const { relay, seen } = await forward([`-R ${path}:127.0.0.1:${echo.port}`]);
    relay.cut();
    await seen('ready', 2);
    expect(await echoed(path, 'back')).toBe('back');
  });

  test.concurrent('a remote socket that a forced command keeps from being removed is shown as refused', async ({
    expect,
  }) => {
    const server = await startSshd({ settings: ['ForceCommand while echo; do sleep 0.2; done'] });
    const { relay, seen, states } = await forward([`-R ${scratchFolder()}/socket:127.0.0.1:${echo.port}`], { server });
    relay.cut();
    await seen('refused');
    expect(states()).toEqual(['refused']);
  });

  test.concurrent('a host key that has changed by the next login ends it', async ({ expect }) => {
    const server = await startSshd();
    const { relay, ended } = await forward(bothWays(), { server });
    // sshd reads its key again for each connection.
    for (const suffix of ['', '.pub']) copyFileSync(sshd.hostKey + suffix, server.hostKey + suffix);
    relay.cut();
    expect(await ended).toBeInstanceOf(LoginError);
    expect((await ended).message).toMatch(/key/i);
  });

  test.concurrent('a port that the server refuses fails the start, and leaves nothing listening', async ({
    expect,
  }) => {
    const [here, there] = [await freePort(), await freePort()];
    const taken = await startTarget();
    const specs = [`-L ${here}:a:1`, `-R ${there}:a:1`, `-R ${taken.port}:a:1`];
    await expect(forward(specs)).rejects.toThrow(`listen on localhost:${taken.port} at the server: refused`);
    expect(await accepts(here)).toBe(false);
    await expect.poll(() => accepts(there)).toBe(false);
  });

  test.concurrent('SOCKS works at either end, with data sent ahead, and tells a client why it failed', async ({
    expect,
  }) => {
    const closedPort = await freePort();
    const sshOptions = [`PermitRemoteOpen=127.0.0.1:${echo.port} *:${closedPort}`];
    const { at } = await forward(['-D 0', '-R 0'], { sshOptions });
    const reply = async (where, bytes) => [...(await exchange(where, Buffer.from(bytes)))];
    const answer = (code) => [5, 0, 5, code, 0, 1, 0, 0, 0, 0, 0, 0];
    for (const where of at) {
      expect(await reply(where, [...socks5(echo.port), 42])).toEqual([...answer(0), 42]);
      expect(await reply(where, socks5(closedPort))).toEqual(answer(5));
      expect(await reply(where, socks5(echo.port, 2))).toEqual(answer(7));
      expect(await reply(where, [5, 1, 2])).toEqual([5, 255]);
    }
    const forbidden = await startTarget();
    expect(await reply(at[1], socks5(forbidden.port))).toEqual(answer(2));
    expect(forbidden.sockets.size).toBe(0);
  });

  test.concurrent('a SOCKS client that sends rubbish or nothing is dropped', async ({ expect }) => {
    const { at, events, forwarder } = await forward(['-D 0', '-R 0'], { socksTimeoutMs: 3000 });
    const clients = at.flatMap((where) => [dial(where), dial(where)]);
    for (const socket of [clients[0], clients[2]]) socket.write('GET / HTTP/1.1\r\n');
    for (const got of await Promise.all(clients.map((socket) => buffer(socket).catch(() => ''))))
      expect(got).toHaveLength(0);
    await forwarder.idle();
    expect(events.flatMap(({ error }) => error ?? []).sort()).toEqual([
      ...Array(2).fill('read SOCKS request: none came within 3 s'),
      ...Array(2).fill('read SOCKS request: the client does not speak SOCKS 4 or 5'),
    ]);
  });

  test.concurrent("each open stream is listed with its peer's address, and outlives a cancelled listener", async ({
    expect,
  }) => {
    const { at, forwarder } = await forward(bothWays());
    const sockets = await Promise.all(at.map(openStream));
    for (const [i, flag] of ['-L', '-R'].entries()) {
      // The system's ssh does not pass on who connected to a remote port.
      const told = flag === '-L' || transport === 'builtin';
      await expect
        .poll(() => forwarder.snapshot()[i].clients[0].peer)
        .toEqual(told ? { host: '127.0.0.1', port: sockets[i].localPort } : undefined);
      expect(forwarder.cancel({ flag, listen: { port: at[i] } })).toBe(true);
      await expect.poll(() => accepts(at[i])).toBe(false);
    }
    for (const socket of sockets) expect(String(await buffer(socket.end('last')))).toBe('last');
  });

  test.concurrent.for([
    ['before its channel is open', false, 1000],
    ['with more than the window to send', true, 16 * MiB],
    ['with its last bytes under way', true, 1000],
  ])('a drain waits for a client whose link stalls %s', async ([, opened, size], { expect }) => {
    let received = 0;
    const sink = await startTarget((socket) =>
      socket.on('data', ({ length }) => (received += length)).on('end', () => socket.end()),
    );
    const { at, forwarder, relay, seen } = await forward([`-L 0:127.0.0.1:${sink.port}`]);
    const socket = dial(at[0]).resume();
    if (opened) await seen('open');
    relay.stall(3000);
    socket.end(Buffer.alloc(size));
    await until(() => forwarder.snapshot()[0].total === 1);
    expect(await forwarder.drain(new AbortController().signal)).toBe(true);
    expect(received).toBe(size);
  });

  test.concurrent('a drain waits for a target that is slow to read', async ({ expect }) => {
    let received = 0;
    const sink = await startTarget((socket) => {
      const read = () => socket.on('data', ({ length }) => (received += length)).on('end', () => socket.end());
      setTimeout(read, 3000);
    });
    const { at, forwarder, seen } = await forward([`-L 0:127.0.0.1:${sink.port}`]);
    dial(at[0]).resume().end(Buffer.alloc(MiB));
    await seen('open');
    expect(await forwarder.drain(new AbortController().signal)).toBe(true);
    expect(received).toBe(MiB);
  });

  test.concurrent.for([
    ['has taken all', 1000, true],
    ['has not taken all', 64 * MiB, false],
  ])('a drain that runs out of time tells that the server %s', async ([, size, drained], { expect }) => {
    const deaf = await startTarget(() => {});
    const { at, forwarder } = await forward([`-L 0:127.0.0.1:${deaf.port}`]);
    dial(at[0]).end(Buffer.alloc(size));
    await until(() => forwarder.snapshot()[0].sent >= Math.min(size, MiB));
    expect(await forwarder.drain(new AbortController().signal, 2000)).toBe(drained);
  });

  test.concurrent('a drain does not wait for clients that have nothing to send', async ({ expect }) => {
    const { at, forwarder } = await forward([`-L 0:127.0.0.1:${echo.port}`, '-D 0'], { socksTimeoutMs: 60_000 });
    dial(at[1]);
    await openStream(at[0]);
    await forwarder.drain(AbortSignal.timeout(25_000));
    expect(forwarder.snapshot().map(({ clients }) => clients.length)).toEqual([1, 1]);
  });

  test.concurrent('200 clients at once are all served, and all let go', async ({ expect }) => {
    const target = await startTarget();
    const { at, forwarder } = await forward([`-L 0:127.0.0.1:${target.port}`]);
    const sockets = await Promise.all(Array.from({ length: 200 }, () => openStream(at[0])));
    const answers = await Promise.all(sockets.map((socket, i) => buffer(socket.end(`${i}`))));
    expect(answers.map(Number)).toEqual(sockets.map((_, i) => i));
    await forwarder.idle();
    await expect.poll(() => target.sockets.size).toBe(0);
  });
});
