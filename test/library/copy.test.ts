import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { CopyError, copy, UsageError } from '../../src/index.js';
import { scratchFolder, sha256, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { failure, logIn } from './support.js';

let sshd;
let login;
const near = (path) => ({ host: 'near', path });
beforeAll(async () => {
  sshd = await startSshd();
  login = { configFile: sshd.config };
});

test('a copy in which a path fails copies the rest, and then rejects', async () => {
  writeFiles(sshd.home, { good: 'good' });
  const [folder, events] = [scratchFolder(), []];
  const error = await failure(copy([near('missing'), near('goo?')], folder, { login, onEvent: (e) => events.push(e) }));
  expect(error).toBeInstanceOf(CopyError);
  expect(error).toMatchObject({
    failures: [{ path: 'near:missing', error: { code: 'ENOENT' } }],
    summary: { filesCopied: 1 },
  });
  expect(readFileSync(join(folder, 'good'), 'utf8')).toBe('good');
  expect(events.map(({ type }) => type)).toEqual(expect.arrayContaining(['failure', 'file']));
  expect(events.at(-1)).toMatchObject({ type: 'progress', bytesDone: 4, filesDone: 2, totalKnown: true });
});

test('either end may be a stream', async () => {
  await copy(Readable.from([Buffer.from('stream'), 'ed']), near('streamed'), { login });
  const output = new PassThrough();
  await copy(near('streamed'), output, { login });
  expect(await text(output.end())).toBe('streamed');
});

// The pieces of these two lie in memory that is used again, and a block of the copy seldom ends where a piece does.
test('a file arrives as it was from a read stream of SFTP', async () => {
  const [original, target] = [join(writeFiles(sshd.home, { long: 12_000_000 }), 'long'), join(scratchFolder(), 'f')];
  await copy((await (await logIn(sshd)).sftp()).createReadStream(original), target);
  expect(sha256(target)).toBe(sha256(original));
});

test('a file arrives as it was over SCP when its packets come one at a time', async () => {
  const trickle = `perl -e 'syswrite STDOUT, $_ and select undef, undef, undef, 0.002 while sysread STDIN, $_, 30000'`;
  const slow = await startSshd({ settings: [`ForceCommand $SSH_ORIGINAL_COMMAND | ${trickle}`] });
  const [original, target] = [join(writeFiles(slow.home, { long: 2_000_000 }), 'long'), join(scratchFolder(), 'f')];
  await copy(near(original), target, { login: { configFile: slow.config }, protocol: 'scp' });
  expect(sha256(target)).toBe(sha256(original));
});

test('a string with a colon is a local path, and a place without its host is refused', async () => {
  const folder = writeFiles(scratchFolder(), { 'near:a': 'a' });
  await copy(join(folder, 'near:a'), join(folder, 'near:b'));
  expect(readFileSync(join(folder, 'near:b'), 'utf8')).toBe('a');
  await expect(copy(join(folder, 'near:a'), { path: join(folder, 'c') })).rejects.toThrow(UsageError);
  await expect(copy([], folder)).rejects.toThrow(UsageError);
});

test.each(['signal', 'listener'])(
  'a copy that its %s stops rejects with the reason, and leaves no file',
  async (way) => {
    const source = join(writeFiles(scratchFolder(), { slow: 5_000_000 }), 'slow');
    const [stop, reason] = [new AbortController(), new Error('enough')];
    const onEvent = ({ bytesDone }) => {
      if (bytesDone > 0 && way === 'listener') throw reason;
      if (bytesDone > 0) stop.abort(reason);
    };
    const options = { login, onEvent, bytesPerSecond: 100_000, signal: stop.signal };
    expect(await failure(copy(source, near(way), options))).toBe(reason);
    expect(existsSync(join(sshd.home, way))).toBe(false);
  },
);
