import { expect, test } from 'vitest';
import { run } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice } from '../support/conformance.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';

const folder = writeFiles(scratchFolder(), { abc: 'abc', big: 1000 });

describeBlockDevice('data', () => ({
  words: ['data', '"ab"*100000', 'size=500000'],
  content: Buffer.alloc(500_000).fill('ab', 0, 200_000),
}));

test.concurrent.each([
  ['( "Hello" )*2000', 'size=8192'],
  ['@0x1be # entry\n 0 0 2 0 0x83 0x20 0x20 0 le32:1 le32:0x7ff\n @0x1fe 0x55 0xaa', 'size=1M'],
  ['0 1 2 3 @^0x200 @-2 le16:0xaa55 be64:0xfedcba9876543210 be32:010 0X1f 09 @+3'],
  [`<${folder}/abc @^512 <${folder}/big @^512 (<${folder}/abc)*2 <${folder}/abc[1:9] </dev/zero [:4]*2`],
  ['<( i=0; while :; do printf "%04d" $i; i=$((i+1)); done )[:32768] <(echo a >/dev/stdout)[:9]'],
  ['( 0x55 0xAA ) -> \\boot-signature ( @0x1fe \\boot-signature ) -> \\sector \\sector \\sector'],
  ['1 -> \\a (2 -> \\a \\a) \\a (\\a 3) -> \\a \\a $x*2', 'x=\\a @+1'],
  ['1 2 3 4 5 @0 (@1 7) @3 0 (1 2 3 @1)*2 1*2*3 1 * 0 (1 @4)[:3]'],
  ['"a\\n\\x41\\"\\\\\\e#é"[1:]*2 "abc"[:]'],
  ['base64=MTIz', 'size=1K'],
  ['raw=Hello, world!'],
])('data %j gives the bytes that nbdkit gives', async (...words) => {
  const peer = await run('nbdkit', ['-U', '-', 'data', ...words, '--run', 'nbdcopy "$uri" -']);
  expect(peer.status, peer.stderr).toBe(0);
  expect((await readDisk(await openDisk(['data', ...words]))).equals(peer.bytes)).toBe(true);
});

test('random bytes are read once and then repeated', async () => {
  const bytes = await readDisk(await openDisk(['data', '</dev/urandom[:512]*16']));
  expect(bytes.equals(Buffer.alloc(8192, bytes.subarray(0, 512)))).toBe(true);
  expect(new Set(bytes).size).toBeGreaterThan(100);
});

test('huge repeats and gaps cost only what is kept', async () => {
  const disk = await openDisk(['data', '1 @0x1000000000000 2 @0 0*0x1000000000000']);
  expect([disk.size, ...(await readDisk(disk, 0, 1)), ...(await readDisk(disk, 2 ** 48, 1))]).toEqual([
    2 ** 48 + 1,
    0,
    2,
  ]);
  expect(String(await readDisk(await openDisk(['data', '"ab"*0x1000000000000', 'size=5'])))).toBe('ababa');
});

test('a variable may come from the environment, and one that is not used is pointed out', async () => {
  const served = await startStack(['data', '$pattern*2', 'sise=1M'], { env: { pattern: '"ab"' } });
  expect(String(await readDisk(await served.open()))).toBe('abab');
  expect(served.logged).toEqual([expect.stringContaining('warning: the parameter "sise" is unknown')]);
});

test.each([
  [[], 'exactly one of'],
  [['1', 'raw=a'], 'exactly one of'],
  [['raw=a', 'x=1'], 'unknown parameter "x"'],
  [['base64=a*b'], 'takes base64'],
  [['1 256'], '256 does not fit in 8 bits'],
  [['1,2'], '",2" is not understood (at character 1)'],
  [['(1'], '"(" is not closed'],
  [['"a'], 'a string is not closed'],
  [['1 @^3'], 'not a power of 2'],
  [['1 @-2'], 'past the start'],
  [['"abc"[1:9]'], 'not within 3 bytes'],
  [['\\a'], '\\a is not defined'],
  [['$constructor'], 'neither a parameter nor in the environment'],
  [['$a', 'a=$a'], 'nest more than 200 deep'],
  [['1*0xffffffffffffff'], 'larger than 8 PiB'],
  [['</no/such'], 'read "/no/such": no such file'],
  [['<(exit 1)'], 'the script "exit 1" failed'],
])('data %j is refused: %s', (words, cause) => expect(openDisk(['data', ...words])).rejects.toThrow(cause));
