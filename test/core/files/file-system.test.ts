import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { fromBytes } from '../../../src/core/base/bytes.js';
import { glob } from '../../../src/core/files/glob.js';
import { localFiles } from '../../../src/core/files/local.js';
import { RemoteFileSystem } from '../../../src/core/files/remote.js';
import { kindOf } from '../../../src/core/sftp/attributes.js';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { must } from '../../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';

async function remote(transport) {
  const host = await resolveHost('near', { configFile: (await startSshd()).config, transport });
  const files = await RemoteFileSystem.connect(host);
  onCleanUp(() => files.close());
  return files;
}

describe.each([
  ['local files', async () => localFiles],
  ['SFTP', () => remote('builtin')],
  ["SFTP over the system's ssh", () => remote('openssh')],
])('%s', (_, open) => {
  let files;
  beforeAll(async () => {
    files = await open();
  });

  test('reads and writes of any size run at once, also past 4 GiB', async () => {
    const path = `${scratchFolder()}/f`;
    const [far, data] = [5 * 2 ** 30, randomBytes(1_500_000)];
    const file = await files.open(path, { access: 'read-write', create: 'new', mode: 0o600, spread: true });
    await Promise.all([file.write(far, [data.subarray(0, 7), data.subarray(7)]), file.write(3, [Buffer.from('abc')])]);
    await file.sync();
    const [start, tail, beyond] = await Promise.all([file.read(0, 6), file.read(far, 2e6), file.read(far * 2, 1)]);
    expect([Buffer.concat(start).toString(), Buffer.concat(tail).equals(data), beyond]).toEqual([
      '\0\0\0abc',
      true,
      [],
    ]);
    expect(await file.stat()).toMatchObject({ size: far + data.length, mode: 0o100600 });
    await file.setAttributes({ size: 5, mode: 0o640, mtime: 1234 });
    await file.close();
    expect(statSync(path)).toMatchObject({ size: 5, mode: 0o100640, mtimeMs: 1_234_000 });
  });

  test('names keep their bytes through mkdir, symlink, rename, list and remove', async () => {
    const folder = writeFiles(scratchFolder(), { new: 'new', old: 'old' });
    const name = fromBytes(Buffer.from('caf\xe9\n', 'latin1'));
    await files.mkdir(`${folder}/${name}`, 0o750);
    await files.symlink(name, `${folder}/link`);
    await files.rename(`${folder}/new`, `${folder}/old`);
    const listed = {};
    for await (const batch of files.list(folder))
      for (const entry of batch) listed[entry.name] = kindOf(entry.attributes);
    expect(listed).toEqual({ [name]: 'folder', link: 'link', old: 'file' });
    expect([await files.readlink(`${folder}/link`), await files.realpath(`${folder}/link`)]).toEqual([
      name,
      `${folder}/${name}`,
    ]);
    expect(readFileSync(`${folder}/old`, 'utf8')).toBe('new');
    await files.rmdir(`${folder}/${name}`);
    await files.remove(`${folder}/link`);
    expect(readdirSync(folder)).toEqual(['old']);
  });

  test('failures have the same code and wording', async () => {
    const folder = writeFiles(scratchFolder(), { a: 'a' });
    const message = `stat "${files.label(`${folder}/b`)}": no such file or directory`;
    await expect(files.stat(`${folder}/b`)).rejects.toMatchObject({ code: 'ENOENT', message });
    await expect(files.open(`${folder}/a`, { access: 'write', create: 'new' })).rejects.toThrow('open "');
  });

  test('patterns match what bash matches', async () => {
    const names = ['a.log', 'b.log', '.hidden.log', 'c[1]', 'c1', 'd/x.log', 'e/x.txt', 'f (1)', 'B'];
    const folder = writeFiles(scratchFolder(), Object.fromEntries(names.map((name) => [name, ''])));
    mkdirSync(`${folder}/empty`);
    for (const pattern of [
      '*.log',
      '.*.log',
      '?',
      '*/',
      '*/x.log',
      'c[1]',
      'c\\[*',
      '[!a-c]*',
      '{a,b}.l*',
      '[[:upper:]]',
      'f*\\(1\\)',
      'z*',
    ]) {
      const expected = await must('bash', ['-O', 'nullglob', '-c', `printf '%s\\n' ${folder}/${pattern}`], {
        env: { LC_ALL: 'C' },
      });
      expect(`${(await glob(files, `${folder}/${pattern}`)).map(({ path }) => path).join('\n')}\n`, pattern).toBe(
        expected,
      );
    }
  });
});
