import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { DiskError, serveNbd, UsageError } from '../../src/index.js';
import { must, run } from '../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../support/scratch.js';

async function serve(plugin, options) {
  const server = await serveNbd(plugin, options);
  onCleanUp(() => server.close());
  return server;
}

test('a built-in plugin is served on loopback with its parameters, read-only if asked', async () => {
  const { uri } = await serve('memory', {
    params: { size: '1M', other: undefined },
    listen: { port: 0 },
    readonly: true,
  });
  expect(uri).toMatch(/^nbd:\/\/localhost:\d+$/);
  const [disk] = JSON.parse(await must('nbdinfo', ['--json', uri])).exports;
  expect(disk).toMatchObject({ 'export-size': 2 ** 20, is_read_only: true });
});

test('as in a script, a read may return its data, and what it throws reaches the client and the log', async () => {
  const logged = [];
  const read = (exportName) => () =>
    exportName ? Promise.reject(new DiskError('EPERM', 'not\x1b you')) : Buffer.from('data');
  const plugin = { open: (_, { exportName }) => ({ size: 4, read: read(exportName) }) };
  const { uri } = await serve(plugin, { onEvent: ({ type, text }) => type === 'failure' && logged.push(text) });
  expect(await must('nbdcopy', [uri, '-'])).toBe('data');
  expect((await run('nbdcopy', [uri.replace('/?', '/other?'), '-'])).stderr).toContain('Operation not permitted');
  expect(logged).toEqual([expect.stringMatching(/not\S+ you/)]);
  expect(logged[0]).not.toContain('\x1b');
});

test('with TLS, a client without the key is turned away', async () => {
  const pskFile = join(writeFiles(scratchFolder(), { keys: `alice:${'ab'.repeat(16)}\n` }), 'keys');
  const { uri } = await serve('memory', { params: { size: 512 }, tls: { pskFile } });
  const program = `h.set_uri_allow_local_file(True); h.connect_uri("${uri.replace('//', '//alice@')}&tls-psk-file=${pskFile}"); print(h.get_size())`;
  expect(await must('/usr/bin/python3', ['-m', 'nbd', '-c', program])).toBe('512\n');
  expect((await run('nbdinfo', ['--size', uri.replace('nbds', 'nbd')])).status).not.toBe(0);
});

test('the plugin is stopped once, when the server closes or cannot listen', async () => {
  let stops = 0;
  const plugin = { open: () => ({ size: 0, read() {} }), stop: () => stops++ };
  const server = await serve(plugin);
  await expect(serve(plugin, { listen: server.endpoint })).rejects.toThrow('address already in use');
  expect(stops).toBe(1);
  await Promise.all([server.close(), server.close()]);
  expect(stops).toBe(2);
  expect(existsSync(dirname(server.endpoint.path))).toBe(false);
});

test('a signal stops a start that hangs, and tells the plugin', async () => {
  const stop = new AbortController();
  let told;
  const configure = (_, { signal }) => {
    told = signal;
    return new Promise(() => stop.abort(new Error('enough')));
  };
  await expect(serve({ configure, open() {} }, { signal: stop.signal })).rejects.toThrow('enough');
  expect(told.aborted).toBe(true);
});

test.each([{ sise: 1 }, { '/a': 1 }, { 'size=1': 1 }, { size: 'large' }])(
  'the parameters %j are refused',
  async (params) => {
    await expect(serve('memory', { params })).rejects.toThrow(UsageError);
  },
);
