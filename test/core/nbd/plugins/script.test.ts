import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice } from '../support/conformance.js';
import { openDisk, readDisk, startStack } from '../support/stack.js';

// Each stack listens to this process, and a real server has only one.
process.setMaxListeners(0);

const saved = (files) => join(writeFiles(scratchFolder(), files), Object.keys(files)[0]);
const withRead = (read) => saved({ 'disk.ts': `export const open = () => ({ size: 4,\n read: ${read} });` });
const text = async (disk) => String(await readDisk(disk));

describeBlockDevice(
  'examples/text-disk.ts',
  () => ({ words: ['examples/text-disk.ts', 'size=200000'], content: Buffer.alloc(200_000, 'hello\n') }),
  { writable: false, operations: 50 },
);

const CLASS = `
import { setImmediate } from 'node:timers/promises';
class Disk {
  #bytes = Buffer.alloc(500_000);
  multiConn = true;
  async size(): Promise<bigint> { return BigInt(this.#bytes.length); }
  async read(buffer: Buffer, offset: number) { await setImmediate(); this.#bytes.copy(buffer, 0, offset); }
  write(data: Buffer, offset: number) { data.copy(this.#bytes, offset); }
  zero() { throw { code: 'ENOTSUP' }; }
  flush() {}
}
export default { configure: () => new Disk(), open: (disk: Disk) => disk };`;
describeBlockDevice('a script whose handle is a class', () => ({
  words: ['script', saved({ 'disk.ts': CLASS })],
  content: Buffer.alloc(500_000),
}));

describeBlockDevice(
  'a filter from a module',
  () => {
    const flipping = `const flip = (bytes) => bytes.map((byte) => ~byte);
    export const open = (next) => ({ size: next.size,
      read: async (buffer, at) => { await next.read(buffer, at); buffer.set(flip(buffer)); },
      write: (data, at) => next.write(flip(data), at) });`;
    return {
      words: [`--filter=${saved({ 'flip.js': flipping })}`, 'memory', '300K'],
      content: Buffer.alloc(307_200, 255),
    };
  },
  { operations: 60 },
);

test('examples/protect-boot.ts refuses every change to the first sector, and no other', async () => {
  const disk = await openDisk(['--filter=examples/protect-boot.ts', 'data', '7*1024']);
  await expect(disk.write(Buffer.alloc(2), 511)).rejects.toMatchObject({ code: 'EPERM' });
  await expect(disk.zero(0, 1024)).rejects.toMatchObject({ code: 'EPERM' });
  await disk.zero(512, 512);
  expect([disk.trim, await readDisk(disk)]).toEqual([undefined, Buffer.alloc(1024).fill(7, 0, 512)]);
});

test('a script learns its parameters, the export’s name and TLS, and each of its hooks is called', async () => {
  const script = saved({
    'hooks.mjs': `
      export const configure = ({ others }, { log }) => ({ others, log });
      export const preconnect = (_, { peer }) => { if (peer.family === 'ipv4') throw new Error('not you'); };
      export const listExports = () => ['a', { name: 'b', description: 'B' }];
      export const defaultExport = () => 'a';
      export const stop = ({ log }) => log.warn('stopped');
      export function open({ others, log }, { exportName, tls }) {
        const text = JSON.stringify([others, exportName, tls]);
        return { size: text.length, read: (buffer) => buffer.write(text), rotational: () => true,
          extents: (_, length) => [{ length, hole: true }], close: () => log.warn('closed') };
      }`,
  });
  const served = await startStack(['script', `script=${script}`, 'x=1', 'x=2']);
  const disk = await served.open({ exportName: '$(x)', tls: true });
  expect(await text(disk)).toBe('[[["x","1"],["x","2"]],"$(x)",true]');
  expect([disk.rotational, await disk.extents(0, 2)]).toEqual([true, [{ length: 2, hole: true, zero: false }]]);
  expect(await text(await served.open())).toContain('"a",false');
  expect(await served.listExports()).toEqual([{ name: 'a' }, { name: 'b', description: 'B' }]);
  await expect(served.open({ peer: { family: 'ipv4' } })).rejects.toThrow('preconnect: not you');
  await served.stop();
  expect(served.logged).toEqual(['warning: closed', 'warning: closed', 'warning: stopped']);
});

test('a script finds its own imports, its packages and its own folder', async () => {
  const script = saved({
    'main.ts': `import { readFileSync } from 'node:fs'; import { one } from './lib/one.js'; import two from 'two';
      const text = one + two + readFileSync(new URL('three', import.meta.url)) + await Promise.resolve(4);
      export const open = () => ({ size: 4, read: (buffer: Buffer) => buffer.write(text) });`,
    'lib/one.ts': 'export const one: string = "1";',
    'node_modules/two/index.js': 'module.exports = require("fs").readFileSync(__dirname + "/data", "utf8");',
    'node_modules/two/data': '2',
    three: '3',
  });
  expect(await text(await openDisk([script]))).toBe('1234');
});

const SOURCE = 'export const open = () => ({ size: 2, read: (buffer) => buffer.write("ok") });\n';
test.each([
  ['CommonJS', 'disk.cjs', SOURCE.replace('export const ', 'exports.')],
  ['a byte-order mark and CRLF', 'disk.js', `\ufeff#!/usr/bin/env -S tsh nbd serve\r\n${SOURCE}`],
  ['UTF-16', 'disk.ts', Buffer.from(`\ufeff${SOURCE}`, 'utf16le')],
  ['no extension', 'my disk', SOURCE.replace('(buffer)', '(buffer: Buffer)')],
])('a module saved with %s loads', async (_, name, source) => {
  expect(await text(await openDisk(['script', saved({ [name]: source })]))).toBe('ok');
});

test('what a read leaves unwritten is zeros, and bytes that it returns are used', async () => {
  expect(await text(await openDisk([withRead('(buffer) => { buffer.write("a"); }')]))).toBe('a\0\0\0');
  expect(await text(await openDisk([withRead('() => Buffer.from("abcd")')]))).toBe('abcd');
  expect(await text(await openDisk([withRead('() => new Response("efgh").arrayBuffer()')]))).toBe('efgh');
});

test.each([
  ['() => "abcd"', 'EIO', 'returned something that is neither bytes nor their count'],
  ['() => new Blob(["abcd"])', 'EIO', 'returned something that is neither bytes nor their count'],
  ['(buffer) => buffer.write("a")', 'EIO', 'gave 1 bytes instead of 4'],
  ['() => 0', 'EIO', 'gave 0 bytes instead of 4'],
  ['(buffer) => buffer.subarray(0, 2)', 'EIO', 'gave 2 bytes instead of 4'],
  ['() => { throw Object.assign(new Error("full"), { code: "ENOSPC" }); }', 'ENOSPC', 'full (disk.ts:2)'],
  ['async () => { await 0;\n\n null.x; }', 'EIO', "Cannot read properties of null (reading 'x') (disk.ts:4)"],
  ['() => { throw "a string"; }', 'EIO', 'a string'],
  ['() => Promise.reject({ code: "EPERM", message: "no" })', 'EPERM', 'no'],
  ['() => Buffer.from("abc")', 'EIO', 'gave 3 bytes instead of 4'],
  ['async () => ({ bytesRead: 1 })', 'EIO', 'gave 1 bytes instead of 4'],
])('a read of %j fails with %s', async (read, code, cause) => {
  const reading = readDisk(await openDisk([withRead(read)]));
  await expect(reading).rejects.toMatchObject({ code, message: `disk.ts: read: ${cause}` });
});

test.each(['() => 3', 'async () => ({ bytesWritten: 3 })'])(
  'a short write of %j is not acknowledged',
  async (write) => {
    const disk = await openDisk([withRead(`() => {}, write: ${write}`)]);
    await disk.write(Buffer.from('abc'), 0);
    await expect(disk.write(Buffer.from('abcd'), 0)).rejects.toThrow('disk.ts: write: took 3 bytes instead of 4');
  },
);

test.each([
  ['export const open = (;', [], /disk\.ts:1: Unexpected ";"/],
  ['\nthrow new Error("early");', [], 'early (disk.ts:2)'],
  ['import x from "absent"; x();', [], 'Could not resolve "absent"'],
  ['export const size = 1;', [], 'it exports no open function'],
  [`${SOURCE}export const params = { a: 1 };`, [], 'its parameter "a" is not made with param'],
  [`import { param } from 'tsh';${SOURCE}export const params = { others: param.size('') };`, [], 'called "others"'],
  [
    `import { param } from 'tsh';${SOURCE}export const params = { n: param.custom('', 'N', BigInt) };`,
    ['n=x'],
    'n=: Cannot convert x',
  ],
  [SOURCE, ['a=1'], 'unknown parameter "a" for disk'],
  [`${SOURCE}export const configure = () => { throw new Error("no"); };`, [], 'disk.ts: configure: no'],
  ['export const open = () => {};', [], 'open gave no disk with a read function'],
  [SOURCE.replace('size: 2', 'size: "2"'), [], 'the size must be a whole number'],
])('the module %j is refused', async (source, words, cause) => {
  await expect(openDisk([saved({ 'disk.ts': source }), ...words])).rejects.toThrow(cause);
});
