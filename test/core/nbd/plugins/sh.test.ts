import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice } from '../support/conformance.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';

// Each stack listens to this process, and a real server has only one.
process.setMaxListeners(0);

const evaluate = (...methods) => ['eval', 'get_size=echo 1M', 'pread=head -c $3 /dev/zero', ...methods];

function executable(text) {
  const path = join(writeFiles(scratchFolder(), { plugin: text }), 'plugin');
  chmodSync(path, 0o755);
  return path;
}

const content = Buffer.alloc(1 << 20);
describeBlockDevice('sh', () => ({ words: ['examples/scratch-disk.sh'], content }), { operations: 24 });
describeBlockDevice(
  'eval',
  () => ({
    words: evaluate(
      'get_ready=truncate -s 1M $tmpdir/disk',
      'thread_model=echo parallel',
      'pread=dd if=$tmpdir/disk of=/dev/stdout skip=$4 count=$3 bs=64K iflag=skip_bytes,count_bytes',
      'pwrite=dd if=/dev/stdin of=$tmpdir/disk seek=$4 bs=64K oflag=seek_bytes conv=notrunc',
      'zero=fallocate -p -o $4 -l $3 $tmpdir/disk',
      'can_cache=echo emulate',
    ),
    content,
  }),
  { operations: 24 },
);

test('an export’s name reaches the script as one argument, byte for byte', async () => {
  const served = await startStack(
    evaluate('open=printf "%s" "$3"', 'export_description=printf "%s" "$2" | od -An -tx1 -v'),
  );
  for (const name of ['$(exit 1); `x` "\' \n-rf', 'caf\xe9 $HOME']) {
    const { description } = await served.open({ exportName: name.replace('\xe9', '\udce9') });
    expect(description.replace(/\s/g, '')).toBe(Buffer.from(name, 'latin1').toString('hex'));
  }
});

test.each([
  ['echo "ENOSPC Out of space" >/dev/stderr; exit 1', 'ENOSPC', 'eval: pread: Out of space'],
  ['echo eperm >&2; exit 9', 'EPERM', 'eval: pread: EPERM'],
  ['echo "EIOX one" >&2; echo two >&2; exit 1', 'EIO', 'eval: pread: EIOX one; two'],
  ['printf 0123456789; exit 1', 'EIO', 'eval: pread: exit status 1'],
  ['kill -SEGV $$', 'EIO', 'eval: pread: ended by SIGSEGV'],
  ['printf short', 'EIO', 'eval: pread: printed 5 bytes instead of 10'],
  ['yes', 'EIO', 'eval: pread: printed more than 10 bytes'],
  ['exit 2', 'EIO', 'eval: pread: the script has no such method'],
  ['exit 3', 'EIO', 'eval: pread: exit status 3 means "false", and is no answer here'],
])('a pread of %j fails with %s', async (script, code, message) => {
  await expect(readDisk(await openDisk(evaluate(`pread=${script}`)), 0, 10)).rejects.toMatchObject({ code, message });
});

test('extents may begin early and use sizes and words, but may leave no gap', async () => {
  const disk = await openDisk(
    evaluate('extents=echo 0 1K; echo 1K 1K 1; echo 2K 2K hole,zero; [ $4 = 1 ] || echo 5K 1K'),
  );
  expect(await disk.extents(1, 9999)).toEqual([
    { length: 1023, hole: false, zero: false },
    { length: 1024, hole: true, zero: false },
    { length: 2048, hole: true, zero: true },
  ]);
  await expect(disk.extents(0, 9999)).rejects.toThrow('extents: printed "5K 1K" instead of an extent at 4096');
});

test.each([
  ['a\\nb\\n', [{ name: 'a' }, { name: 'b' }]],
  ['NAMES\\n\\nNAMES', [{ name: '' }, { name: 'NAMES' }]],
  ['INTERLEAVED\\na\\n1\\nb\\n2\\n', ['a1', 'b2'].map(([name, description]) => ({ name, description }))],
  ['NAMES+DESCRIPTIONS\\na\\nb\\n1\\n2\\n', ['a1', 'b2'].map(([name, description]) => ({ name, description }))],
])('the list %s is understood', async (printed, wanted) => {
  expect(await (await startStack(evaluate(`list_exports=printf '${printed}'`))).listExports()).toEqual(wanted);
});

test('a zero that answers ENOTSUP is written instead, and a failed write keeps its errno', async () => {
  const disk = await openDisk(evaluate('zero=echo ENOTSUP >&2; exit 1', 'pwrite=echo "EDQUOT $3 at $4" >&2; exit 1'));
  await expect(disk.zero(7, 500_000)).rejects.toMatchObject({ code: 'EDQUOT', message: 'eval: pwrite: 500000 at 7' });
});

test('by default no two calls overlap; with parallel they do', async () => {
  const alone = 'pread=mkdir $tmpdir/busy && sleep 0.02 && rmdir $tmpdir/busy && printf x';
  const served = await startStack(evaluate(alone));
  const disks = [await served.open(), await served.open()];
  expect((await Promise.all([...disks, ...disks].map((disk) => readDisk(disk, 0, 1)))).join('')).toBe('xxxx');
  const meeting = 'pread=touch $tmpdir/$4; until [ -e $tmpdir/$((1 - $4)) ]; do sleep 0.01; done; printf $4';
  const disk = await openDisk(evaluate(meeting, 'thread_model=echo parallel'));
  expect((await Promise.all([0, 1].map((at) => readDisk(disk, at, 1)))).join('')).toBe('01');
});

test('with serialize_connections, a second client is opened only after the first is closed', async () => {
  const methods = ['thread_model=echo serialize_connections', 'open=mkdir $tmpdir/one', 'close=rmdir $tmpdir/one'];
  const served = await startStack(evaluate(...methods, 'can_multi_conn=exit 0'));
  const first = await served.open();
  const second = served.open();
  await readDisk(first, 0, 1);
  await first.close();
  expect((await second).multiConn).toBe(false);
});

test('$tmpdir starts empty, and is gone after unload', async () => {
  const note = join(scratchFolder(), 'note');
  const served = await startStack(
    evaluate('get_ready=[ -z "$(ls -A $tmpdir)" ]', `unload=cd $tmpdir && pwd > ${note}`),
  );
  await served.stop();
  expect(existsSync(readFileSync(note, 'utf8').trim())).toBe(false);
});

const SCRIPT = '#!/bin/sh\ncase "$1" in\nget_size) echo 2 ;;\npread) printf ok ;;\n*) exit 2 ;;\nesac\n';
test.each([
  ['no #! line', SCRIPT.replace(/.*\n/, '')],
  ['a #! line that starts tsh', SCRIPT.replace('/bin/sh', '/usr/bin/env -S tsh nbd serve sh')],
  ['CRLF', SCRIPT.replaceAll('\n', '\r\n')],
  ['CR', SCRIPT.replaceAll('\n', '\r')],
  ['a byte-order mark', `\ufeff${SCRIPT}`],
  ['UTF-16', Buffer.from(`\ufeff${SCRIPT}`, 'utf16le')],
])('a script with %s runs', async (_, text) => {
  expect(String(await readDisk(await openDisk(['sh', executable(text)])))).toBe('ok');
});

test.each([
  [['sh'], 'sh needs script=FILE'],
  [['sh', '/no/such'], 'run "/no/such": no such file'],
  [['sh', 'package.json'], 'run "package.json": permission denied'],
  [['sh', executable('#!/no/such\n')], 'the program on its #! line is not there'],
  [['sh', executable(SCRIPT), 'a=1'], 'unknown parameter "a"'],
  [['sh', executable(SCRIPT), 'bare'], 'takes KEY=VALUE, not "bare"'],
  [['eval'], 'get_size: the script has no such method'],
  [evaluate('get_size=echo big'), 'get_size: printed "big\\012" instead of a size'],
  [evaluate('block_size=echo 3 5 7'), 'block sizes'],
  [evaluate('can_cache=echo yes'), 'instead of none, emulate or native'],
  [evaluate('config_complete=echo "a file is needed" >&2; exit 1'), 'config_complete: a file is needed'],
  [evaluate('preconnect=echo go away >&2; exit 1'), 'preconnect: go away'],
])('%j is refused: %s', (words, cause) => expect(openDisk(words)).rejects.toThrow(cause));
