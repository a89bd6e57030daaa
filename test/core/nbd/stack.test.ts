import { openSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expandShortForm } from '../../../src/core/nbd/catalog.js';
import { param, refusedParam } from '../../../src/core/nbd/params.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { openDisk, startStack } from './support/stack.js';
import { failure, testDisk } from './support/test-disk.js';

const params = {
  size: param.size('A size'),
  on: param.boolean('A switch').default(false).alias('enabled'),
  tag: param.string('A tag').repeated(),
  password: param.secret('A secret').optional(),
  old: refusedParam('it is old'),
};

async function configOf(words, options = {}) {
  let seen;
  const configure = (config) => {
    seen = config;
  };
  await startStack([{ name: 'probe', summary: '', main: 'size', params, configure }, ...words], options);
  return seen;
}

test('parameters take their types, defaults, aliases and repeats, and a bare value may stand anywhere', async () => {
  expect(await configOf(['tag=a=b', '2s', 'tag=', 'enabled=YES'])).toMatchObject({
    size: 1024,
    on: true,
    tag: ['a=b', ''],
  });
  expect(await configOf(['1', 'size=3k'])).toMatchObject({ size: 3072, on: false, tag: [] });
});

test.each([
  [[], 'probe needs size=SIZE'],
  [['1', 'sise=2'], 'unknown parameter "sise" for probe'],
  [['1', '2'], 'probe takes one size=, but a second value follows without a key'],
  [['1.5G'], 'size= takes a size such as 4096, 512K or 1G, not "1.5G"'],
  [['-1'], 'size= takes a size'],
  [['8P'], 'size= takes a size below 8P'],
  [['1', 'on=maybe'], 'on= takes true or false, not "maybe"'],
  [['1', 'old=1'], 'old= is not supported: it is old'],
  [['1', 'password=-'], 'password=-: there is no terminal to ask on'],
  [['1', 'password=-0'], 'password=-FD takes a descriptor of 3 or more'],
  [['1', 'password=-999'], 'password=: read descriptor 999: it was not passed to tsh'],
  [['1', 'password=+/nonexistent'], 'password=: read "/nonexistent": no such file or directory'],
  [['1', 'password=+/dev/zero'], 'longer than 64 KiB'],
])('the words %j are refused by name', async (words, message) => {
  await expect(configOf(words)).rejects.toThrow(message);
});

test('a secret is typed, asked for, or the first line of a file however that was saved', async () => {
  const files = { plain: 'pä ss', dos: '\ufeffpä ss\r\nmore\r\n', wide: Buffer.from('\ufeffpä ss\r\n', 'utf16le') };
  const folder = writeFiles(scratchFolder(), files);
  const login = { prompter: { ask: async () => ['pä ss'] } };
  const forms = [
    'pä ss',
    '-',
    `-${openSync(join(folder, 'dos'), 'r')}`,
    ...Object.keys(files).map((name) => `+${join(folder, name)}`),
  ];
  for (const form of forms) expect((await configOf(['1', `password=${form}`], { login })).password).toBe('pä ss');
});

test('a key goes to the outermost unit that knows it, and an unused debug flag is named', async () => {
  const seen = [];
  const filter = (name) => ({
    name,
    summary: '',
    params: { size: param.size('').optional() },
    debugFlags: { x: '' },
    configure: ({ size }, { debugFlags }) => seen.push([name, size, debugFlags]),
  });
  const debugFlags = { 'inner.x': 2, 'memory.y': 1 };
  const { logged } = await startStack(['memory', '1M', 'size=5'], {
    filters: [filter('outer'), filter('inner')],
    debugFlags,
  });
  expect(seen).toEqual([
    ['inner', undefined, { x: 2 }],
    ['outer', 5, {}],
  ]);
  expect(logged).toEqual(['warning: debug flag -D memory.y was not used']);
});

test('whatever a filter opens is closed once, even if the filter fails', async () => {
  const disk = testDisk();
  const connect = async (below) => {
    await (await below.open()).close();
    await below.open({ readonly: true });
    throw new Error('no');
  };
  await expect(openDisk([disk.plugin], { filters: [{ name: 'f', summary: '', connect }] })).rejects.toThrow('no');
  expect(disk.calls.map(({ kind }) => kind)).toEqual(['open', 'close', 'open read-only', 'close']);
});

test('zeros are written for a device that cannot zero, unless they must be fast', async () => {
  const source = testDisk(Buffer.alloc(3 << 20, 1), { zero: () => Promise.reject(failure('EOPNOTSUPP')) });
  const disk = await openDisk([source.plugin]);
  await expect(disk.zero(0, 5, { fast: true })).rejects.toMatchObject({ code: 'ENOTSUP' });
  await disk.zero(1, (3 << 20) - 2, { fua: true });
  expect([source.content.indexOf(0), source.content.indexOf(1, 1)]).toEqual([1, (3 << 20) - 1]);
  expect(source.calls.at(-1).kind).toBe('flush');
});

test.each([
  { size: -1 },
  { size: 1.5 },
  { read: undefined },
  { blockSize: { minimum: 3, preferred: 512, maximum: 513 } },
])('a device with %o is refused', (changes) =>
  expect(openDisk([testDisk(undefined, changes).plugin])).rejects.toMatchObject({ code: 'EINVAL' }),
);

test.each([
  ['memory', ['memory']],
  ['disk.img', ['file', 'file=disk.img']],
  ['./a:b', ['file', 'file=./a:b']],
  ['/', ['file', 'dir=/']],
  ['db1:a=b.img', ['ssh', 'host=db1', 'path=a=b.img']],
  ['me@corp@[::1]:/dev/sdb', ['ssh', 'host=::1', 'path=/dev/sdb', 'user=me@corp']],
  ['ssh://me@db1:2200/srv/a%20b', ['ssh', 'host=db1', 'path=/srv/a b', 'user=me', 'port=2200']],
  ['https://h/x?a=b', ['curl', 'url=https://h/x?a=b']],
  ['nbd+unix:///?socket=s', ['nbd', 'uri=nbd+unix:///?socket=s']],
])('%s stands for %j', (word, words) => {
  expect(expandShortForm(word)).toEqual(words);
});

test('a URL of another protocol is refused by name, and not taken for HOST:PATH', () => {
  expect(() => expandShortForm('sftp://ann:secret@db1/disk.img')).toThrow(/^sftp:\/\/ is not supported$/);
});
