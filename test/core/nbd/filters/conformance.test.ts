import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { run } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { GPT_LAYOUT, MBR_LAYOUT, partitioned } from '../formats/samples.js';
import { describeBlockDevice } from '../support/conformance.js';
import { failure, sampleContent, testDisk } from '../support/test-disk.js';

const folder = scratchFolder();
const content = sampleContent(1_500_001);
const stackOver = (stored, line) => [testDisk(Buffer.from(stored)).plugin, ...line.split(' ')];

for (const line of [
  `--filter=log logfile=${join(folder, 'log')}`,
  `--filter=stats statsfile=${join(folder, 'stats')}`,
  '--filter=delay rdelay=1ms wdelay=1ms',
  `--filter=error error-rate=100% error-file=${join(folder, 'absent')}`,
  '--filter=ip allow=all',
  '--filter=cow',
  '--filter=cow cow-block-size=4K cow-on-read=true cow-on-cache=true',
  '--filter=cache',
  '--filter=cache cache-on-read=true cache-max-size=1M',
  '--filter=cache cache=writethrough cache-on-read=true cache-max-size=1M',
  '--filter=cache cache=unsafe cache-max-size=1M cache-min-block-size=16K',
  '--filter=readahead',
  '--filter=readahead --filter=cache --filter=cow --filter=retry',
  '--filter=retry-request --filter=error error-rate=10% retry-request-retries=30 retry-request-delay=1ms',
]) {
  const operations = /=(cow|cache|readahead)/.test(line) ? 300 : 80;
  describeBlockDevice(line.replaceAll(folder, ''), () => ({ words: stackOver(content, line), content }), {
    operations,
  });
}

describeBlockDevice('retry over a disk that fails now and then', () => {
  const disk = testDisk(Buffer.from(content));
  disk.before = () => disk.calls.length % 23 === 0 && Promise.reject(failure('EIO'));
  return { words: [disk.plugin, '--filter=retry', 'retries=30', 'retry-delay=1ms', 'retry-exponential=no'], content };
});

describeBlockDevice('offset', () => ({
  words: stackOver(content, '--filter=offset offset=1001 range=600K'),
  content: content.subarray(1001, 1001 + 600 * 1024),
}));

for (const [table, layout, start, sectors] of [
  ['MBR', MBR_LAYOUT, 600, 1000],
  ['GPT', GPT_LAYOUT, 200, 1200],
]) {
  describeBlockDevice(`partition of ${table}`, async () => {
    const disk = await partitioned(layout, content);
    const words = stackOver(disk, '--filter=partition partition=7');
    return { words, content: disk.subarray(start * 512, (start + sectors) * 512) };
  });
}

describeBlockDevice('tar', async () => {
  const cwd = writeFiles(scratchFolder(), { first: 100, disk: content });
  const { bytes } = await run('tar', ['-cf', '-', 'first', 'disk'], { cwd });
  return { words: stackOver(bytes, '--filter=tar tar-entry=disk'), content };
});

const readOnly = { writable: false, operations: 100 };
const small = Buffer.alloc(500_001, sampleContent(3001));

describeBlockDevice(
  'xz',
  async () => {
    const { bytes } = await run('xz', ['-0', '--block-size=50000'], { input: small });
    return { words: stackOver(bytes, '--filter=xz xz-max-depth=3'), content: small };
  },
  readOnly,
);

describeBlockDevice('gzip', () => ({ words: stackOver(gzipSync(content), '--filter=gzip'), content }), readOnly);

describeBlockDevice(
  'tls-fallback without TLS',
  () => ({
    words: stackOver(content, '--filter=tls-fallback tlsreadme=no'),
    content: Buffer.concat([Buffer.from('no')], 512),
  }),
  readOnly,
);
