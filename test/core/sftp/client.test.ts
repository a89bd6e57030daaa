import { lstatSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { userInfo } from 'node:os';
import { expect, test } from 'vitest';
import { ConnectionLostError } from '../../../src/core/base/errors.js';
import { SftpClient } from '../../../src/core/sftp/client.js';
import { OpenFlag, Packet, Status } from '../../../src/core/sftp/protocol.js';
import { oddHost, packet, withoutExtensions } from '../../support/odd-sftp.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

async function connect(play, options) {
  const session = await (await oddHost(play, options).connect()).subsystem('sftp', {});
  return {
    client: await SftpClient.start(session, 'odd'),
    folder: writeFiles(scratchFolder(), { a: 'abcdef', b: 'b' }),
  };
}

test("OpenSSH's extensions work", async () => {
  const { client, folder } = await connect();
  await client.hardlink(`${folder}/a`, `${folder}/hard`);
  expect(statSync(`${folder}/a`).nlink).toBe(2);
  expect(client.limits.readSize).toBe(255 * 1024);

  symlinkSync('a', `${folder}/soft`);
  await client.lsetstat(`${folder}/soft`, { mtime: 1000 });
  expect([lstatSync(`${folder}/soft`).mtimeMs, statSync(`${folder}/soft`).mtimeMs > 1e6]).toEqual([1e6, true]);

  const [from, to] = [
    await client.open(`${folder}/a`, OpenFlag.READ),
    await client.open(`${folder}/b`, OpenFlag.WRITE),
  ];
  await client.copyData(from, to, 1, 3);
  await client.fsync(to);
  await client.posixRename(`${folder}/b`, `${folder}/a`);
  expect(readFileSync(`${folder}/a`, 'utf8')).toBe('bbcd');

  const { username, homedir, uid } = userInfo();
  expect(await client.expandPath(`~${username}`)).toBe(homedir);
  expect((await client.namesById([uid, 54_321], [])).users).toEqual([username, '']);
  expect((await client.statvfs(folder)).totalBytes).toBeGreaterThan(2 ** 20);
});

test('a missing extension is named, and a failure carries the operation, the path and the code', async () => {
  const { client, folder } = await connect(withoutExtensions);
  await expect(client.statvfs('/')).rejects.toThrow('not supported by the server (it lacks statvfs@openssh.com)');
  await expect(client.remove(`${folder}/x`)).rejects.toMatchObject({
    message: `remove "odd:${folder}/x": no such file or directory`,
    status: Status.NO_SUCH_FILE,
    code: 'ENOENT',
  });
});

test("a server's message reaches nobody with control characters", async () => {
  const failure = ({ type, id }) =>
    type === Packet.STAT ? packet(Packet.STATUS, id, (f) => f.uint32(4).string('\x1b[2Jgone')) : undefined;
  await expect((await connect(failure)).client.stat('x')).rejects.toThrow('(\\033[2Jgone)');
});

test('when the link drops, every waiting request fails, and none sees an end of file', async () => {
  const { client, folder } = await connect(({ type, cut }) => (type === Packet.READ ? cut() : undefined));
  const handle = await client.open(`${folder}/a`, OpenFlag.READ);
  const results = await Promise.allSettled([client.read(handle, 0, 3), client.read(handle, 3, 3), client.stat('/')]);
  expect(results.map(({ reason }) => reason instanceof ConnectionLostError)).toEqual([true, true, true]);
});

test.each([
  ['more than was asked for', 'toolong'],
  ['nothing, without an end of file', ''],
])('a read that returns %s is an error', async (_, data) => {
  const { client, folder } = await connect(({ type, id }) =>
    type === Packet.READ ? packet(Packet.DATA, id, (f) => f.string(data)) : undefined,
  );
  await expect(client.read(await client.open(`${folder}/a`, OpenFlag.READ), 0, 3)).rejects.toThrow(
    `sent ${data.length} bytes for 3`,
  );
});
