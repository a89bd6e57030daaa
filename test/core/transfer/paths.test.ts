import { chmodSync, mkdirSync, readFileSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { beforeAll, describe, expect, test } from 'vitest';
import { resolveHost } from '../../../src/core/ssh/resolve.js';
import { copy } from '../../../src/core/transfer/copy.js';
import { oddHost } from '../../support/odd-sftp.js';
import { must, run } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { SFTP_SERVER, startSshd } from '../../support/sshd.js';
import { snapshot } from '../../support/trees.js';
import { bench } from './support.js';

let sshd;
let host;
beforeAll(async () => {
  sshd = await startSshd();
  host = await resolveHost('near', { configFile: sshd.config });
});

function playground() {
  const root = writeFiles(scratchFolder(), {
    a: 'a',
    b: 'b',
    old: 'old',
    'dir/x': 'x',
    'dir/sub/y': 'y',
    'there/z': 'z',
  });
  chmodSync(`${root}/a`, 0o751);
  chmodSync(`${root}/b`, 0o444);
  chmodSync(`${root}/old`, 0o604);
  chmodSync(`${root}/dir/sub`, 0o750);
  symlinkSync('old', `${root}/link`);
  symlinkSync('made', `${root}/dangling`);
  chmodSync(`${root}/there/z`, 0o755);
  symlinkSync('../there/z', `${root}/dir/inner-link`);
  return root;
}

describe.for(['up', 'down'])('going %s, the result and the status are those of scp', (direction) => {
  test.for([
    'a new',
    'a old',
    'b new',
    'a there',
    'a there/',
    'a new/',
    'a old/',
    'a link',
    'a dangling',
    'link new',
    'a b there',
    'there/z b new',
    'a b old',
    'a b missing there',
    'a missing/new',
    'dir new',
    '-r dir new',

    '-r dir there',
    '-r dir/ new',
    '-r dir/ there/',
    '-r dir/. there',
    '-r dir old',
    '-r a dir there',
    '-p a old',
    '-rp dir there',
    'a dir/../new',
  ])('%s', async (line) => {
    const words = line.split(' ');
    const flags = words[0].startsWith('-') ? words.shift() : '';
    const locate = (root) =>
      words.map((word, i) => ({ path: `${root}/${word}`, remote: (i === words.length - 1) === (direction === 'up') }));
    const [theirs, ours] = [playground(), playground()];
    const operands = locate(theirs).map(({ path, remote }) => (remote ? `host:${path}` : path));
    const { status } = await run('scp', ['-D', SFTP_SERVER, ...(flags ? [flags] : []), ...operands]);
    const server = oddHost();
    const ends = locate(ours).map(({ path, remote }) => ({ path, host: remote ? server : undefined }));
    const options = { recursive: flags.includes('r'), preserve: flags.includes('p') };
    const failed = await copy(ends.slice(0, -1), ends.at(-1), options).done.then(
      ({ failures }) => failures.length > 0,
      () => true,
    );
    expect([snapshot(ours, { modes: true }), failed]).toEqual([snapshot(theirs, { modes: true }), status !== 0]);
  });
});

describe.for(['sftp', 'scp'])('over %s', (protocol) => {
  const awkward = [
    'two words',
    `it's "quoted"`,
    '$(touch ran)',
    '`touch ran`',
    '-rf',
    'x[1]',
    'back\\slash',
    'a;b&c',
    'n'.repeat(255),
  ];

  test.for(['up', 'down'])('awkward names go %s with the same bytes, and nothing is run', async (direction) => {
    const names = [...awkward, ...(protocol === 'sftp' ? ['line\nbreak'] : [])];
    const { copy: copyTree, from, to } = bench(Object.fromEntries(names.map((name) => [`t/${name}`, name])));
    writeFileSync(Buffer.from(`${from}/t/caf\xe9`, 'latin1'), 'latin');
    expect((await copyTree(direction, host, 't', { protocol })).errors).toEqual([]);
    expect(snapshot(to)).toEqual(snapshot(from));
  });

  test('awkward names work as operands', async () => {
    const [here, there, back] = [writeFiles(scratchFolder(), { f: 'f' }), scratchFolder(), scratchFolder()];
    const names = ['two words', `it's "q" $(touch ran) \`touch ran\`;&`, 'x[1]', 'caf\udce9'];
    for (const name of names)
      await copy([{ path: `${here}/f` }], { host, path: `${there}/${name}` }, { protocol }).done;
    await copy(
      names.map((name) => ({ host, path: `${there}/${name}` })),
      { path: back },
      { protocol },
    ).done;
    expect(Object.keys(snapshot(back)).sort()).toEqual(names.map((name) => name.replace('\udce9', '\xe9')).sort());
  });

  test('patterns and ~ are expanded on the server, and several matches make the folder', async () => {
    writeFiles(sshd.home, { 'a.log': 'a', 'b c.log': 'b', 'c.txt': 'c' });
    const to = scratchFolder();
    const fetch = (path, target = to) => copy([{ host, path }], { path: target }, { protocol }).done;
    await fetch('~/*.log');
    await fetch('~/{c,a}.t*');
    expect(Object.keys(snapshot(to)).sort()).toEqual(['a.log', 'b c.log', 'c.txt']);
    const { username, homedir } = userInfo();
    await fetch(`~${username}${'/..'.repeat(homedir.split('/').length)}${sshd.home}/a.log`, `${to}/by-user`);
    expect(readFileSync(`${to}/by-user`, 'utf8')).toBe('a');
    expect((await fetch('~/*.none')).failures[0].error.message).toMatch(/\*\.none.*no such file/i);
  });

  test.for(['up', 'down'])('-p takes modes and times %s', async (direction) => {
    const { copy: copyTree, from, to } = bench({ 't/a': 'a', 't/sub/b': 'b' });
    for (const [name, mode] of [
      ['t/a', 0o666],
      ['t/sub/b', 0o400],
      ['t/sub', 0o555],
      ['t', 0o770],
    ]) {
      chmodSync(`${from}/${name}`, mode);
      utimesSync(`${from}/${name}`, 1e9, 1e9 + mode);
    }
    expect((await copyTree(direction, host, 't', { protocol, preserve: true })).errors).toEqual([]);
    expect(snapshot(to, { modes: true, times: true })).toEqual(snapshot(from, { modes: true, times: true }));
  });

  test('a tree goes from one host to another through this machine', async () => {
    const other = await resolveHost('near', { configFile: (await startSshd()).config });
    const { from, to } = bench({ 't/a': 700_000, 't/sub/b': 'b', 't/empty': '' });
    const { failures } = await copy(
      [{ host, path: `${from}/t` }],
      { host: other, path: to },
      { protocol, recursive: true },
    ).done;
    expect([failures, snapshot(to)]).toEqual([[], snapshot(from)]);
  });
});

test('an empty remote path is the home folder', async () => {
  await copy([{ path: `${writeFiles(scratchFolder(), { home: 'h' })}/home` }], { host, path: '' }).done;
  expect(readFileSync(`${sshd.home}/home`, 'utf8')).toBe('h');
});

test.for(['up', 'down'])(
  'going %s, loops, dangling links and pipes in a tree are named, and the rest is copied',
  async (direction) => {
    const { copy: copyTree, from, to } = bench({ 't/good': 'g', 't/a/file': 'a', 't/b/file': 'b' });
    symlinkSync('..', `${from}/t/a/up`);
    symlinkSync('nowhere', `${from}/t/dangling`);
    symlinkSync('../a', `${from}/t/b/across`);
    await must('mkfifo', [`${from}/t/pipe`]);
    const { errors } = await copyTree(direction, oddHost(), 't');
    expect(errors.map((error) => error.replace('odd:', '')).sort()).toEqual([
      'copy "from/t/a/up": the link makes a loop',
      'copy "from/t/b/across/up": the link makes a loop',
      'copy "from/t/dangling": the link leads nowhere',
      'copy "from/t/pipe": it is a pipe, not a regular file',
    ]);
    expect(Object.keys(snapshot(`${to}/t`)).sort()).toEqual([
      'a',
      'a/file',
      'b',
      'b/across',
      'b/across/file',
      'b/file',
      'good',
    ]);
  },
);

test.for([{}, { inPlace: true }, { inPlace: true, sparse: true }])(
  'a file copied onto itself through a host is unharmed: %o',
  async (options) => {
    const folder = writeFiles(scratchFolder(), { f: 3_000_000 });
    const before = snapshot(folder);
    const [here, there] = [{ path: `${folder}/f` }, { host, path: `${folder}/f` }];
    for (const [source, target] of [
      [here, there],
      [there, here],
      [there, there],
    ]) {
      expect((await copy([source], target, options).done).failures).toEqual([]);
      expect(snapshot(folder)).toEqual(before);
    }
  },
);

test.for(['/proc/version', '/sys/class/net/lo/address'])(
  '%s is read to its real end, whatever size it claims',
  async (path) => {
    const to = scratchFolder();
    await copy([{ host, path }], { path: `${to}/down` }).done;
    await copy([{ path }], { host, path: `${to}/up` }).done;
    expect([readFileSync(`${to}/down`), readFileSync(`${to}/up`)]).toEqual([readFileSync(path), readFileSync(path)]);
  },
);

test('of two sources with one name, the last wins whole', async () => {
  const { from, to } = bench({ 'a/f': 5_000_000, 'b/f': 'last' });
  await copy([{ path: `${from}/a/f` }, { path: `${from}/b/f` }], { host, path: to }).done;
  expect(snapshot(to)).toEqual(snapshot(`${from}/b`));
});

test('a local tree is copied as cp does, and not into itself', async () => {
  const { from, to } = bench({ 't/a': 'a' });
  symlinkSync('a', `${from}/t/link`);
  await copy([{ path: `${from}/t` }], { path: to }, { recursive: true }).done;
  expect(snapshot(to)).toEqual(snapshot(from));
  const { failures } = await copy([{ path: `${from}/t` }], { path: `${from}/t/inner` }, { recursive: true }).done;
  expect(failures[0].error.message).toContain('the target lies inside it');
});

test.for(['file', 'dir/x'])(
  'a copy of %s that failed for want of its folder goes into it once it is made',
  async (name) => {
    const { from, to, stateFolder } = bench({ file: 'f' });
    const source = { path: `${from}/${name.split('/')[0]}` };
    const attempt = () => copy([source], { path: `${to}/new/` }, { recursive: true, stateFolder }).done;
    await expect(attempt()).rejects.toThrow('no such');
    mkdirSync(`${to}/new`);
    writeFiles(from, { [name]: 'f' });
    await attempt();
    expect(readFileSync(`${to}/new/${name}`, 'utf8')).toBe('f');
  },
);

test('an entry that fails in the walk counts in the total, so that files done never run ahead', async () => {
  const { from, begin } = bench({ 't/a': 'a' });
  symlinkSync('nowhere', `${from}/t/dangling`);
  const { transfer, finished } = begin('up', oddHost(), 't');
  transfer.setPaused(true);
  await expect.poll(() => transfer.status(), { timeout: 20_000 }).toMatchObject({ filesFailed: 1, counting: false });
  expect(transfer.status()).toMatchObject({ filesDone: 1, filesTotal: 2 });
  transfer.setPaused(false);
  await finished;
});
