import { chmodSync, existsSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { catalog } from '../../../../src/commands/support/catalog.js';
import { complete } from '../../../../src/commands/support/completion/complete.js';
import { parseLine } from '../../../../src/commands/support/completion/line.js';
import { formatReplies } from '../../../../src/commands/support/completion/replies.js';
import { declaredFlags } from '../../../../src/commands/support/flags.js';
import { findFilter, findPlugin } from '../../../../src/core/nbd/catalog.js';
import { filters } from '../../../../src/core/nbd/filters/index.js';
import type { Unit } from '../../../../src/core/nbd/plugin.js';
import { plugins } from '../../../../src/core/nbd/plugins/index.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';

const home = scratchFolder();
const ran = join(home, 'ran');
writeFiles(home, {
  '.ssh/config': `Include parts/*\nHost zalpha z* !zno\n"broken\nMatch exec "touch ${ran}"\n  Include ~/.ssh/config deep\n`,
  '.ssh/parts/windows': Buffer.from('\ufeffHOST=zbeta # zcomment\r\n  UserKnownHostsFile ~/more\r\n', 'utf16le'),
  '.ssh/deep': 'host "zdeep"',
  '.ssh/known_hosts': '\ufeffzknown,[zport]:2222,fd00::1 k A\r\n|1|z|z k A\n@revoked zbad k A\n#zold k A\nz$(x) k A\n',
  more: 'zmore k A\n',
  other: 'Host zother\n',
  'd/sub/x': '',
  'd/file': '',
  'd/.hidden': '',
  'd/new\nline': '',
  'd/\x1b[2J': '',
  'bin/prog': '',
  'bin/prose': '',
  'mine.mjs': `import fs from 'node:fs'; fs.writeFileSync(${JSON.stringify(ran)}, '');`,
});
symlinkSync('sub', join(home, 'd/link'));
chmodSync(join(home, 'bin/prog'), 0o755);

/** The words that fish would be offered. A server has the one file "remote". */
async function offered(text) {
  const env = { HOME: home, PATH: join(home, 'bin') };
  const line = parseLine(text, 'fish', env);
  const found = await complete(line, { env } as never, async () => [{ rest: 'remote', label: 'remote' }]);
  const replies = formatReplies('fish', found, line, []).split('\n').slice(0, -1);
  return replies.map((reply) => reply.split('\t')[0]).sort();
}

test.for([
  ['tsh di', 'dist'],
  ['tsh dist r', 'repl run'],
  ['tsh --v', '--version'],
  ['tsh nothing ', ''],
  ['tsh completions ', 'bash fish zsh'],
  ['tsh completions bash ', ''],
  ['A=b tsh cp 2>log --transport ', 'builtin openssh'],
  ['tsh cp --transport=o', '--transport=openssh'],
  ['tsh cp -rp', '-rp'],
  ['tsh cp -rF~/oth', '-rF~/other'],
  ['tsh cp -- --ver', ''],
  ['tsh cp -S pro', 'prog'],
  ['tsh cp -X n', 'nrequests='],
  ['tsh cp -o stricthost', 'stricthostKeyChecking='],
  ['tsh cp -o TCP', 'TCPKeepAlive='],
  ['tsh cp -oStrictHostKeyChecking=a', '-oStrictHostKeyChecking=accept-new -oStrictHostKeyChecking=ask'],
  ['tsh cp -o IdentityFile=~/oth', 'IdentityFile=~/other'],
  ['tsh ssh -c aes128-ctr,chach', 'aes128-ctr,chacha20-poly1305@openssh.com'],
  ['tsh ssh -p ', ''],
  ['tsh ssh z', 'zalpha zbeta zdeep zknown zmore zport'],
  ['tsh ssh -F ~/other z', 'zknown zother zport'],
  ['tsh ssh -F none z', 'zknown zport'],
  ['tsh ssh -J zalpha,me@zb', 'zalpha,me@zbeta'],
  ['tsh ssh zalpha --tr', '--transport'],
  ['tsh ssh zalpha ls --tr', ''],
  ['tsh ssh zalpha z', ''],
  ['tsh ssh zalpha ls > ~/oth', '~/other'],
  ['tsh dist run -H zalpha,zb', 'zalpha,zbeta'],
  ['tsh dist run grep --js', ''],
  ["tsh dist run 'grep x' --js", '--json'],
  ['tsh cp me@za', 'me@zalpha:'],
  ['tsh cp \\[fd', '[fd00::1]:'],
  ['tsh cp zalpha:', 'zalpha:remote'],
  ['tsh sftp za', 'zalpha'],
  ['tsh sftp zalpha:x ~/oth', '~/other'],
  ['tsh cp scp://zalpha/', ''],
  ['tsh cp ~/d/', '~/d/file ~/d/link/ ~/d/sub/'],
  ['tsh cp ~/d/.', '~/d/.hidden'],
  ['tsh cp ~/d/..', '~/d/../'],
  ['tsh cp ~/missing/', ''],
  ['tsh nbd serve --tls-certificates ~/d/', '~/d/link/ ~/d/sub/'],
  ['tsh nbd serve --tls=r', '--tls=require'],
  ['tsh nbd serve --vs', ''],
  ['tsh nbd serve ssh -D ', 'ssh.log='],
  ['tsh nbd serve ~/oth', '~/other'],
  ['tsh nbd serve ~/other fi', ''],
  ['tsh nbd serve --filter=offset ~/other ra', 'range='],
  ['tsh nbd serve file ~/oth', '~/other'],
  ['tsh nbd serve sh ~/oth', '~/other'],
  ['tsh nbd serve ssh host=za', 'host=zalpha'],
  ['tsh nbd serve ssh config=$HOME/other host=zo', 'host=zother'],
  ['tsh nbd serve ssh host=zalpha /', '/remote'],
  ['tsh nbd serve ssh identity=a id', 'identity='],
  ['tsh nbd serve ssh create=t', 'create=true'],
])('%s offers: %s', async ([line, words]) => {
  expect((await offered(line)).join(' ')).toBe(words);
});

test.for(catalog)('tsh $name offers each of its flags that is not refused', async ({ name, load }) => {
  const flags = declaredFlags(new (await load()).default()).flatMap(({ names, refused }) => (refused ? [] : names));
  expect(await offered(`tsh ${name} -`)).toEqual(flags.sort());
});

test('every plugin and filter is offered, with each of its parameters', async () => {
  const keysOf = ({ params = {} }: Unit) =>
    Object.keys(params).flatMap((key) => (params[key].spec.refused ? [] : `${key}=`));
  expect(await offered('tsh nbd serve ')).toEqual(Object.keys(plugins).sort());
  expect(await offered('tsh nbd serve --filter ')).toEqual(Object.keys(filters).sort());
  for (const name of Object.keys(plugins)) {
    expect(await offered(`tsh nbd serve ${name} `)).toEqual(expect.arrayContaining(keysOf(await findPlugin(name))));
  }
  for (const name of Object.keys(filters)) {
    const keys = keysOf(await findFilter(name));
    expect(await offered(`tsh nbd serve --filter=${name} null `)).toEqual(expect.arrayContaining(keys));
  }
});

test("listing hosts and parameters runs neither a Match exec nor a user's module", async () => {
  expect(await offered('tsh ssh zd')).toEqual(['zdeep']);
  expect(await offered('tsh nbd serve --filter ~/mine.mjs ~/mine.mjs ')).toEqual([]);
  expect(existsSync(ran)).toBe(false);
});
