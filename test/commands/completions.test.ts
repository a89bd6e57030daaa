import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join, resolve } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { must, run, TSH, tsh, until } from '../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';

const AWKWARD = `it's a "b" $c \\ !d (e) *é`;
const AS_PATTERN = AWKWARD.replace(/[\\*]/g, '\\$&');
const FILES = { [`my dir/${AWKWARD}`]: 'awkward', 'pair one': '', 'pair two': '', 'k=v:w@x': '' };
// The limit is for people; a loaded machine needs longer.
const PATIENT = { TSH_COMPLETION_TIMEOUT: '60' };

let sshd;
let home;
let cwd;
let bin;

beforeAll(async () => {
  sshd = await startSshd();
  writeFiles(sshd.home, FILES);
  cwd = writeFiles(scratchFolder(), FILES);
  home = writeFiles(scratchFolder(), { '.ssh/config': `Include ${sshd.config}\n`, 'at home': '' });
  bin = scratchFolder();
  symlinkSync(TSH, join(bin, 'tssh'));
  // Without this folder, fish would start to make completions out of every manual page.
  mkdirSync(join(home, '.local/share/fish/generated_completions'), { recursive: true });
});

const SHELLS = {
  bash: { shell: 'bash --norc', setUp: '', load: (name) => `eval "$(${name} completions bash)"` },
  zsh: {
    shell: 'zsh -f',
    setUp: 'bindkey -e; autoload compinit; compinit -u -D;',
    load: (name) => `eval "$(${name} completions zsh)"`,
  },
  fish: {
    shell: 'fish --private',
    setUp: 'set fish_autosuggestion_enabled 0;',
    load: (name) => `${name} completions fish | source`,
  },
};

async function openShell(shell, setUp) {
  const env = { ...PATIENT, HOME: home, PATH: `${bin}:${dirname(TSH)}:${process.env.PATH}` };
  const terminal = await openTerminal({ columns: 160, rows: 50, cwd, env, shell });
  await terminal.enter(`${setUp}; printf 'is%s\\n' ready`);
  await terminal.waitFor('isready');
  const folder = scratchFolder();
  let count = 0;
  /** Types the keys, then has the shell itself say which words the line holds. */
  const wordsAfter = async (keys) => {
    const file = join(folder, `${count++}`);
    await terminal.type(keys);
    await terminal.press('C-a');
    await terminal.enter(`printf '%s\\n' >${file} `);
    const written = () => existsSync(file) && readFileSync(file, 'utf8');
    const text = await until(written, async () => `the line to run:\n${await terminal.screen()}`);
    return text.split('\n').slice(1, -1);
  };
  return { ...terminal, wordsAfter };
}

describe.concurrent.each(Object.entries(SHELLS))('Tab in %s', (_, { shell, setUp, load }) => {
  let terminal;
  beforeAll(async () => {
    terminal = await openShell(shell, `${setUp} ${load('tsh')}; ${load('tssh')}`);
  });

  // An X shows whether a space was added.
  test.sequential.for([
    [
      'commands, flags and their values',
      'tsh nb\t\t--lo\tsy\t--filter=gz\tX',
      'nbd|serve|--log|syslog|--filter=gzip|X',
    ],
    ['plugins and parameters', 'tsh nbd serve fil\tfadv\tra\tdir=my\tX', 'nbd|serve|file|fadvise=random|dir=my dir/X'],
    ['a host after a user', 'tsh ssh me@ne\tX', 'ssh|me@near|X'],
    ['a local path with spaces and quotes', 'tsh cp my\t\tX', `cp|my dir/${AWKWARD}|X`],
    ['a local path in single quotes', "tsh cp 'my dir/i\t X", `cp|my dir/${AWKWARD}|X`],
    ['a local path in double quotes', 'tsh cp "my dir/i\t X', `cp|my dir/${AWKWARD}|X`],
    ['a name with the characters that split words', 'tsh cp ./k=v:w@\tX', 'cp|./k=v:w@x|X'],
    ['a remote path with spaces and quotes', 'tsh cp ne\tmy\t\tX', `cp|near:my dir/${AS_PATTERN}|X`],
    ['a remote path in quotes after the host', "tsh cp near:'my dir/i\t X", `cp|near:my dir/${AS_PATTERN}|X`],
    ['a remote path that is quoted whole', 'tsh cp "near:my dir/it\'\t X', `cp|near:my dir/${AS_PATTERN}|X`],
    ['under another name', 'tssh cp --dr\tX', 'cp|--dry-run|X'],
  ])('completes %s', async ([, keys, words], { expect }) => {
    expect((await terminal.wordsAfter(keys)).join('|')).toBe(words);
  });

  test.sequential('leaves ~ and variables for the shell to expand', async ({ expect }) => {
    const path = join(home, 'at home');
    expect(await terminal.wordsAfter('tsh cp ~/at\t$HOME/at\t')).toEqual(['cp', path, path]);
  });

  test.sequential('adds what several names share, and then lists them', async ({ expect }) => {
    await terminal.type(`tsh cp pa\t\t${shell.startsWith('bash') ? '\t' : ''}`);
    expect(await terminal.waitFor(/pair\\? one +pair\\? two/)).toMatch(/tsh cp pair\\/);
  });
});

test.concurrent('zsh loads the shipped script from fpath', async ({ expect }) => {
  const terminal = await openShell('zsh -f', `fpath+=(${resolve('completions')}); ${SHELLS.zsh.setUp} :`);
  expect(await terminal.wordsAfter('tsh forw\t')).toEqual(['forward']);
});

describe('remote paths', () => {
  const offered = async (line, env = {}) =>
    (await must(TSH, ['__complete', 'fish', line], { cwd, env: { ...PATIENT, HOME: home, ...env } })).trimEnd();

  test.for([
    ['the flags on the line', () => `tsh cp -F ${sshd.config} near:my`, 'near:my dir/', { HOME: '/nonexistent' }],
    ["the system's ssh", () => `tsh cp -F ${sshd.config} --transport openssh near:~/my`, 'near:~/my dir/'],
    ['sftp', () => 'tsh sftp near:my', 'near:my dir/'],
    ["nbd's short form", () => 'tsh nbd serve near:my', 'near:my dir/'],
    ["the ssh plugin's parameters", () => 'tsh nbd serve ssh host=near password=- path=my', 'path=my dir/'],
  ])('are reached by %s', async ([, line, expected, env]) => {
    expect(await offered(line(), env)).toBe(expected);
  });

  test('a remote name with wildcards in it completes to an operand that copies that file', async () => {
    writeFiles(sshd.home, { 'set/a[1].txt': 'meant', 'set/a1.txt': 'other' });
    const operand = await offered('tsh cp near:set/a\\[');
    expect(await offered('tsh cp ./local near:set/a\\[')).toBe('near:set/a[1].txt');
    expect((await tsh(['cp', '-F', sshd.config, operand, '-'])).stdout).toBe('meant');
  });

  test('a time limit of 0 never connects', async () => {
    const marker = join(scratchFolder(), 'ran');
    const line = `tsh cp -o 'ProxyCommand touch ${marker}' near:`;
    expect(await offered(line, { TSH_COMPLETION_TIMEOUT: '0' })).toBe('');
    expect(existsSync(marker)).toBe(false);
    await offered(line);
    expect(existsSync(marker)).toBe(true);
  });

  test('a server that never answers gives nothing, and is let go', async () => {
    const open = new Set();
    const server = createServer((socket) => {
      open.add(socket.resume().on('error', () => {}));
      socket.on('close', () => open.delete(socket));
    });
    await new Promise((listening) => server.listen(0, '127.0.0.1', () => listening(undefined)));
    onCleanUp(() => server.close());
    const line = `tsh cp -P ${(server.address() as { port: number }).port} -o ConnectTimeout=600 near:`;
    expect(await offered(line, { TSH_COMPLETION_TIMEOUT: '' })).toBe('');
    await expect.poll(() => open.size).toBe(0);
  });

  test('nothing prompts: not an unknown host key, an askpass program or a ProxyCommand', async () => {
    const marker = join(scratchFolder(), 'asked');
    const askpass = join(bin, 'askpass');
    writeFileSync(askpass, `#!/bin/sh\ntouch ${marker}\n`, { mode: 0o755 });
    const setUp = `export SSH_ASKPASS=${askpass} SSH_ASKPASS_REQUIRE=force; ${SHELLS.bash.load('tsh')}`;
    const terminal = await openShell('bash --norc', setUp);
    for (const option of ['UserKnownHostsFile=/dev/null', `ProxyCommand=sh -c "true </dev/tty && touch ${marker}"`]) {
      expect(await terminal.wordsAfter(`tsh cp -o '${option}' near:my\t`)).toEqual(['cp', '-o', option, 'near:my']);
    }
    expect(existsSync(marker)).toBe(false);
    expect(await terminal.screen()).not.toMatch(/fingerprint/i);
  });
});

describe('tsh completions', () => {
  test('prints the scripts that the package ships', async () => {
    expect(JSON.parse(readFileSync('package.json', 'utf8')).files).toContain('completions');
    expect(await must(TSH, ['completions', 'zsh'])).toBe(readFileSync('completions/_tsh', 'utf8'));
  });

  test("under another name, leaves the completion of Teleport's tsh alone", async () => {
    const script = await must(TSH, ['completions', '--name', 'my-tool', 'bash']);
    expect(script).not.toContain('tsh');
    expect((await run('bash', ['-c', `${script}\ncomplete -p`])).stdout).toBe(
      'complete -o nospace -F _my-tool my-tool\n',
    );
  });

  test.for([
    [[], 'name one shell'],
    [['tcsh'], 'not "tcsh"'],
    [['--name', 'a;b', 'bash'], '--name takes'],
  ])('refuses %j', async ([args, cause]) => {
    const result = await tsh(['completions', ...args]);
    expect(result).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining(`${cause}`) });
  });
});
