import { chmodSync, readdirSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { run, startTsh, TSH, tsh, until } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

const COPY_OUT = ['-U', '-', '--run', 'nbdcopy "$uri" -'];
const MODULE = 'export const open = () => ({ size: 2, read: (buffer: Buffer) => buffer.write("ok") });';
const SHELL = 'case "$1" in get_size) echo 2 ;; pread) printf ok ;; *) exit 2 ;; esac';
const env = { PATH: `${dirname(TSH)}:${process.env.PATH}` };

test.concurrent('examples/ram-disk.js is a command of its own', async () => {
  const roundTrip = 'printf kept | nbdcopy - "$uri" && nbdcopy "$uri" - | head -c 4';
  expect((await run(resolve('examples/ram-disk.js'), ['-U', '-', '--run', roundTrip], { env })).stdout).toBe('kept');
});

test.concurrent.each([
  ['/usr/bin/env -S tsh nbd serve', MODULE],
  [`${TSH} nbd serve script`, MODULE],
  ['/usr/bin/env -S tsh nbd serve sh', SHELL],
])('a plugin that begins with #!%s runs', async (line, source) => {
  const plugin = join(writeFiles(scratchFolder(), { plugin: `#!${line}\n${source}\n` }), 'plugin');
  chmodSync(plugin, 0o755);
  expect(await run(plugin, COPY_OUT, { env })).toMatchObject({ status: 0, stdout: 'ok', stderr: '' });
});

test.concurrent('the paths of nbdkit’s own plugins and filters stand for their names', async () => {
  const words = ['--filter=/lib/nbdkit-offset-filter.so', '/lib/nbdkit-data-plugin.so', 'raw=look', 'offset=2'];
  expect((await tsh(['nbd', 'serve', ...words, ...COPY_OUT])).stdout).toBe('ok');
});

test.concurrent('a script’s errors are logged with their line, and the server goes on', async () => {
  const cwd = writeFiles(scratchFolder(), {
    'disk.ts': `let reads: number = 0;
      export const open = () => ({ size: 2, read(buffer: Buffer) {
        if (reads++ > 0) return buffer.write('ok');
        Promise.reject(new Error('stray'));
        throw Object.assign(new Error('first \\x1b[31m'), { code: 'ENOMEM' });
      } });`,
  });
  const twice = 'nbdcopy "$uri" - 2>&1 | grep -o "Cannot allocate memory"; nbdcopy "$uri" -';
  const { status, stdout, stderr } = await tsh(['nbd', 'serve', 'disk.ts', '--run', twice], { cwd });
  expect([status, stdout]).toEqual([0, 'Cannot allocate memory\nok']);
  expect(stderr).toContain('disk.ts: read: first \\033[31m (disk.ts:5)');
  expect(stderr).toContain('nothing waits for failed: stray (disk.ts:4)');
});

test.concurrent('--help and --dump-plugin ask the script', async () => {
  const help = await tsh(['nbd', 'serve', '--filter=examples/protect-boot.ts', 'examples/text-disk.ts', '--help']);
  expect(help.stdout).toMatch(/Filter protect-boot:.*Plugin text-disk:.*size=SIZE +The size of the disk/s);
  const TMPDIR = scratchFolder();
  const dump = await tsh(['nbd', 'serve', '--dump-plugin', 'eval', 'dump_plugin=echo mine=1'], { env: { TMPDIR } });
  expect(dump.stdout).toMatch(/^thread_model=serialize_all_requests$.*^mine=1$/ms);
  expect(readdirSync(TMPDIR)).toEqual([]);
});

test.concurrent('a script that never ends does not keep the server from stopping', async () => {
  const cwd = scratchFolder();
  const words = ['eval', 'get_size=echo 1', 'pread=touch reading; exec sleep 600', 'unload=touch unloaded'];
  const server = startTsh(['nbd', 'serve', '-U', 'socket', ...words], { cwd });
  await until(() => readdirSync(cwd).includes('socket'));
  const client = run('nbdcopy', ['nbd+unix:///?socket=socket', '-'], { cwd });
  await until(() => readdirSync(cwd).includes('reading'));
  server.child.kill('SIGTERM');
  expect([(await server.done).status, (await client).status]).toEqual([0, 1]);
  expect(readdirSync(cwd)).toContain('unloaded');
});

test.concurrent('under -u a script runs as that user, who gets its $tmpdir but nothing that is linked there', async () => {
  const [cwd, TMPDIR] = [writeFiles(scratchFolder(), { other: '' }), scratchFolder()];
  chmodSync(TMPDIR, 0o1777);
  const words = [
    `get_ready=cd $tmpdir; : >disk; chmod 600 disk; ln ${cwd}/other hard; ln -s ${cwd} soft`,
    'get_size=echo 5',
    'pread=id -u >$tmpdir/disk; dd if=$tmpdir/disk of=/dev/stdout bs=5 count=1',
  ];
  const served = await tsh(['nbd', 'serve', '-u', 'nobody', 'eval', ...words, ...COPY_OUT], { env: { TMPDIR } });
  expect(served).toMatchObject({ status: 0, stdout: '65534', stderr: '' });
  expect([statSync(cwd).uid, statSync(join(cwd, 'other')).uid, readdirSync(TMPDIR)]).toEqual([0, 0, []]);
});
