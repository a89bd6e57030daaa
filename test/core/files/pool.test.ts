import { renameSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../../src/core/base/async.js';
import { Pool } from '../../../src/core/files/pool.js';
import { RemoteFileSystem } from '../../../src/core/files/remote.js';
import { Packet } from '../../../src/core/sftp/protocol.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { oddHost } from '../../support/odd-sftp.js';
import { onCleanUp, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { snapshot } from '../../support/trees.js';
import { bench, MiB } from '../transfer/support.js';

async function farHost({ settings = [], transport = 'builtin', link = { rttMs: 20 } } = {}) {
  const sshd = await startSshd({ settings });
  const relay = await sshd.addLink('far', link);
  return { sshd, relay, host: await resolveHost('far', { configFile: sshd.config, transport }) };
}

describe('the pool', () => {
  test.for([
    ['up', 'builtin'],
    ['down', 'builtin'],
    ['down', 'openssh'],
  ])(
    'one file goes %s over several connections (%s), which can be given up on the way',
    async ([direction, transport]) => {
      const { host, relay } = await farHost({ transport });
      const { begin, from, to } = bench({ big: 16 * MiB });
      const { transfer, finished } = begin(direction, host, 'big', { tuning: { connections: 3 } });
      relay.onTraffic = () => transfer.status().bytesSent > 0 && transfer.setPaused(true);
      await expect.poll(() => transfer.status()).toMatchObject({ phase: 'paused', link: { connections: 3 } });
      relay.onTraffic = () => transfer.status().bytesSent > 10 * MiB && transfer.tune({ connections: 1 });
      transfer.setPaused(false);
      expect(await finished).toMatchObject({ errors: [], bytesSent: 16 * MiB });
      expect([relay.connections, snapshot(to)]).toEqual([3, snapshot(from)]);
    },
  );

  test('MaxSessions 1 and MaxStartups 1 make a copy slower, not fail', async () => {
    const { host } = await farHost({ settings: ['MaxSessions 1', 'MaxStartups 1'] });
    const { copy, from, to } = bench({ big: 12 * MiB });
    expect((await copy('up', host, 'big', { tuning: { connections: 4 }, verify: true })).errors).toEqual([]);
    expect(snapshot(to)).toEqual(snapshot(from));
  });

  test.for(['up', 'down'])('small files go %s hundreds at a time', async (direction) => {
    const { host, relay } = await farHost({ link: { rttMs: 50 } });
    const { begin, from, to } = bench(Object.fromEntries(Array.from({ length: 300 }, (_, i) => [`t/${i}`, 'x'])));
    const { transfer, finished } = begin(direction, host, 't');
    let most = 0;
    relay.onTraffic = () => {
      most = Math.max(most, transfer.progress.filesActive);
    };
    await finished;
    expect([most > 150, snapshot(to)]).toEqual([true, snapshot(from)]);
  });

  test('pinned connections log in while the first is still starting SFTP', async () => {
    const { promise: othersCame, resolve } = deferred();
    const odd = oddHost();
    const held = oddHost(({ type }) => (type === Packet.INIT ? othersCame : undefined));
    let logins = 0;
    const connect = () => {
      if (++logins === 3) resolve(undefined);
      return (logins === 1 ? held : odd).connect();
    };
    const files = await RemoteFileSystem.connect({ ...odd, repeatable: true, connect }, { tuning: { connections: 3 } });
    onCleanUp(() => files.close());
    await expect.poll(() => files.scheduler.status().connections).toBe(3);
    expect(logins).toBe(3);
  });

  test('a session that ends before the first has started is not left to take work', async () => {
    const ended = deferred();
    const hosts = [
      oddHost(({ type }) => (type === Packet.INIT ? ended.promise : undefined)),
      oddHost(({ type, cut }) => {
        if (type === Packet.INIT) return undefined;
        setImmediate(ended.resolve);
        return cut();
      }),
    ];
    const connections = await Promise.all(hosts.map((host) => host.connect()));
    const connection = { ...connections[0], subsystem: (...args) => connections.shift().subsystem(...args) };
    const pool = Object.assign(new Pool(hosts[0], {}), { lanesAtStart: 2 });
    onCleanUp(() => pool.close());
    await pool.start(connection, 1);
    await expect.poll(() => pool.lanes().length).toBe(0);
  });

  test.for([
    ['comes', [192, 108]],
    ['never comes', [300]],
  ])('a burst of files leaves its share to a session that is starting and %s', async ([fate, shares]) => {
    const started = deferred();
    const hosts = [oddHost(), oddHost(({ type }) => (type === Packet.INIT ? started.promise : undefined))];
    const connections = await Promise.all(hosts.map((host) => host.connect()));
    const connection = { ...connections[0], subsystem: (...args) => connections.shift().subsystem(...args) };
    const files = await RemoteFileSystem.over(connection, hosts[0]);
    onCleanUp(() => files.close());
    for (const carrier of files.pool.carriers) carrier.widen(2, () => {});
    const opening = Array.from({ length: 300 }, () => files.open('/dev/null', { access: 'read' }));
    if (fate === 'comes') started.resolve(undefined);
    await Promise.all(opening);
    expect(files.pool.lanes().map((lane) => lane.openFiles)).toEqual(shares);
  });

  test('pinned requests and their size are obeyed', async () => {
    const { host, relay } = await farHost({ link: { rttMs: 2 } });
    const { transfer, finished } = bench({ big: MiB }).begin('down', host, 'big', {
      tuning: { requests: 3, requestSize: 10_000 },
    });
    let most = 0;
    relay.onTraffic = () => {
      most = Math.max(most, transfer.status().link?.bytesInFlight ?? 0);
    };
    await finished;
    expect(most).toBe(30_000);
  });

  test('a further handle is not used if the name has come to mean another file', async () => {
    const { host, sshd } = await farHost({ link: {} });
    writeFiles(sshd.home, { file: 'a'.repeat(8 * MiB), other: 'b'.repeat(8 * MiB + 1) });
    const files = await RemoteFileSystem.connect(host);
    onCleanUp(() => files.close());
    const file = await files.open('file', { access: 'read', spread: true });
    renameSync(`${sshd.home}/other`, `${sshd.home}/file`);
    files.scheduler.tune({ connections: 2 });
    await expect.poll(() => files.scheduler.status().connections).toBe(2);
    await expect.poll(() => [...files.pool.lanes()].every(({ client }) => client.requestsInFlight === 0)).toBe(true);
    expect(Buffer.concat(await file.read(0, 8 * MiB)).includes('b')).toBe(false);
  });
});
