import { once } from 'node:events';
import { cpSync, readdirSync, statSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compareChecksums } from '../../../src/core/demo/checksums.js';
import { LongLink } from '../../../src/core/demo/long-link.js';
import { writeSamples } from '../../../src/core/demo/samples.js';
import { startSshServer } from '../../../src/core/demo/ssh-server.js';
import { must, run } from '../../support/process.js';
import { onCleanUp, scratchFolder, sha256, writeFiles } from '../../support/scratch.js';

const { signal } = new AbortController();

test('the samples add up to the size asked for, and one changed file among their copies is found', async () => {
  const [original, copy] = [scratchFolder(), scratchFolder()];
  await writeSamples(original, 12e6, signal);
  const files = readdirSync(original, { recursive: true })
    .map((name) => statSync(join(original, name)))
    .filter((stats) => stats.isFile());
  expect(files.reduce((total, { size }) => total + size, 0)).toBe(12e6);
  cpSync(original, copy, { recursive: true });
  expect(await compareChecksums(original, copy, signal)).toBe(files.length);
  writeFiles(copy, { 'logs/day-7.log': 600 });
  await expect(compareChecksums(original, copy, signal)).rejects.toThrow('day-7.log": the copy has a different');
});

test.for([
  ['its round trip', { rttMs: 200, bitsPerSecond: 1e12 }, 1, 200],
  ['its rate', { rttMs: 0, bitsPerSecond: 8e6 }, 300_000, 300],
  ['a TCP window a round trip', { rttMs: 200, bitsPerSecond: 1e12 }, 8e6, 600],
])('the simulated link is never faster than %s', async ([, shape, size, leastMs]) => {
  const link = new LongLink(shape);
  const server = createServer((socket) => {
    let received = 0;
    const farEnd = link.carry(socket).on('data', ({ length }) => {
      received += length;
      if (received === size) farEnd.end('all here');
    });
  });
  onCleanUp(() => server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const start = performance.now();
  const client = connect(server.address().port, '127.0.0.1');
  client.write(Buffer.alloc(size));
  expect((await client.toArray()).join('')).toBe('all here');
  expect(performance.now() - start).toBeGreaterThanOrEqual(leastMs);
});

test("the server takes a file from OpenSSH's scp with its own key only, and keeps it inside its folder", async () => {
  const [parent, cwd] = [writeFiles(scratchFolder(), { 'root/keep': '' }), writeFiles(scratchFolder(), { file: 1e6 })];
  const { port, hostKey, privateKey } = await startSshServer(join(parent, 'root'), { rttMs: 0, bitsPerSecond: 1e10 });
  writeFiles(cwd, { key: privateKey, known_hosts: `[127.0.0.1]:${port} ${hostKey}\n` });
  await must('sh', ['-c', 'chmod 600 key && ssh-keygen -q -t ed25519 -N "" -f other'], { cwd });
  const flags = ['-B', '-F', 'none', '-P', `${port}`, '-oUserKnownHostsFile=known_hosts', '-oIdentitiesOnly=yes'];
  const scp = (key) => run('scp', [...flags, '-i', key, 'file', '127.0.0.1:../copy'], { cwd });
  expect((await scp('other')).stderr).toContain('Permission denied (publickey)');
  expect(await scp('key')).toMatchObject({ status: 0, stderr: '' });
  expect(sha256(join(parent, 'root/copy'))).toBe(sha256(join(cwd, 'file')));
});
