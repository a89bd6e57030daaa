import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { startPamSshd } from '../support/pam-sshd.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';

let sshd;
beforeAll(async () => {
  sshd = await startSshd();
  const files = { 'my notes.txt': 'no\x1b[2Jtes', 'report-1': 5, 'report-2': 12_345, 'sub/f': '' };
  writeFiles(join(sshd.home, 'docs'), files);
  writeFiles(sshd.home, { large: 4_000_000, 'doomed/a/b': '', edited: 'old\n' });
  symlinkSync('report-1', join(sshd.home, 'docs/latest'));
});

async function openShell(words, options = {}) {
  const cwd = scratchFolder();
  const terminal = await openTerminal({ cwd, ...options, env: { XDG_STATE_HOME: scratchFolder(), ...options.env } });
  const ready = () => terminal.waitFor(/^\w+:~\S*( \[.*\])?>$(?!\n)/m);
  const start = () => terminal.enter(`clear; tsh sftp -F ${sshd.config} ${words}; echo "status $?"`).then(ready);
  const command = (line, wanted) =>
    terminal
      .enter(line)
      .then(() => terminal.waitFor(wanted))
      .then(ready);
  await start();
  return { ...terminal, cwd, ready, start, command };
}

test.concurrent('a person browses with Tab, colours and a history that outlives the shell', async () => {
  const shell = await openShell('near');
  await shell.type('cd doc\t');
  await shell.waitFor('near:~> cd docs/');
  await shell.command('', 'near:~/docs>');
  await shell.command('ls', 'latest  my notes.txt  report-1  report-2  sub/');
  expect(await shell.screen('-e')).toContain('\x1b[36msub/');
  await shell.command('ls -l', /^l\S+ +\w+ +\w+ {6}8 .* latest -> report-1\n.*\n.*\n-\S+ +\w+ +\w+ {2}12345 /m);
  await shell.type('get r\t');
  await shell.waitFor('get report-');
  await shell.press('Tab');
  await shell.waitFor(/^report-1 {2}report-2\nnear:~\/docs> get report-$/m);
  await shell.press('C-u');
  await shell.type('cat m\t');
  await shell.waitFor('cat my\\ notes.txt');
  await shell.command('', /^no\\033\[2Jtes/m);
  await shell.command('lz', 'Did you mean ls?');
  await shell.command('rm report-1 report-2', 'one operand too many');
  await shell.press('C-d');
  await shell.waitFor('status 0');

  await shell.start();
  await shell.type('\x12doc');
  await shell.waitFor('(search) doc: cd docs/');
  await shell.command('', 'near:~/docs>');
  await shell.press('Up', 'Up');
  await shell.waitFor('near:~/docs> rm report-1 report-2');
});

test.concurrent('pasted lines run one by one, never answer a question, and stay in the scrollback', async () => {
  const shell = await openShell('near', { rows: 10, columns: 100 });
  const paste = join(shell.cwd, 'paste');
  writeFileSync(paste, 'version\nhelp\nrm -r doomed\ny\npwd\n');
  await shell.tmux('load-buffer', paste, ';', 'paste-buffer', '-p');
  await shell.waitFor(/Remove ".*doomed" and the 2 entries within\? \[y\/N\]$/);
  await shell.command('n', /unknown command "y".*Remote working directory/s);
  expect(existsSync(join(sshd.home, 'doomed/a/b'))).toBe(true);
  expect(await shell.screen('-S', '-')).toMatch(/^near:~> version\nSFTP protocol version 3\nnear:~> help\n/m);
  await shell.enter('rm -r doomed');
  await shell.waitFor(/\[y\/N\]$/);
  await shell.command('y', 'Removing');
  expect(existsSync(join(sshd.home, 'doomed'))).toBe(false);
});

test.concurrent('a transfer has the live view, Ctrl-C stops only it, and jobs run behind the prompt', async () => {
  const shell = await openShell('-l 200 near');
  await shell.enter('get large');
  await shell.waitFor('p pause');
  await shell.press('p');
  await shell.waitFor('p resume');
  await shell.press('C-c');
  await shell.waitFor('interrupted');
  await shell.ready();
  expect([await shell.cursorVisible(), existsSync(join(shell.cwd, 'large'))]).toEqual([true, false]);

  await shell.command('get large &', 'near:~ [1 job]>');
  await shell.command('jobs', /^\[1\] copying .* get large$/m);
  await shell.enter('wait');
  await shell.waitFor('p pause');
  await shell.press('C-c');
  await shell.ready();
  await shell.enter('exit');
  await shell.waitFor('1 transfer is still running');
  await shell.command('', /\[y\/N\]\nnear:~ \[1 job\]>/);
  await shell.command('cancel 1', 'cancelled');
  await shell.type('get docs/report-2 &\rhalf a li');
  await shell.waitFor(/\[2\] get docs\/report-2 · ✓ Copied 1 file.*\nnear:~> half a li$/);
  await shell.press('C-c');
  await shell.waitFor('half a li^C');
  await shell.command('get large &', '[3] get large');
  await shell.press('C-d');
  await shell.waitFor(/\[y\/N\]$/);
  await shell.enter('y');
  await shell.waitFor('status 0');
});

test.concurrent('on a dead link Tab and Ctrl-C still answer, and the shell comes back in the same folder', async () => {
  const relay = await sshd.addLink('far');
  const shell = await openShell('far:docs');
  relay.silence();
  await shell.type('ls re\t');
  await shell.waitFor('ls re…');
  await shell.enter('port-1');
  await shell.waitFor(/ls report-1$/);
  await shell.press('C-c');
  await shell.waitFor('interrupted');
  await shell.ready();
  relay.cut();
  await shell.command('ls -1 *-2', /^report-2\nfar:~\/docs>/m);
  expect(relay.connections).toBe(2);
});

test.concurrent('programs get the terminal, Ctrl-Z suspends, and a long line is edited in place', async () => {
  const shell = await openShell('near', { columns: 40, env: { VISUAL: 'echo editing; head -1 >' } });
  await shell.command('help rmdir', /^ {2}rmdir PATH +Remove an empty\n +folder$/m);
  await shell.enter('edit edited');
  await shell.waitFor('editing');
  await shell.command('new', 'Saved');
  expect(readFileSync(join(sshd.home, 'edited'), 'utf8')).toBe('new\n');
  await shell.enter('!echo slee""ping; exec sleep 100');
  await shell.waitFor('sleeping');
  await shell.press('C-c');
  await shell.waitFor('ended by');
  await shell.ready();
  await shell.type(`\x0c${'漢'.repeat(30)}\x01# `);
  await shell.waitFor(/^near:~> # 漢{15}\n漢{15}$/);
  expect(await shell.tmux('display', '-p', '#{cursor_x},#{cursor_y}')).toBe('10,0\n');
  await shell.press('C-z');
  await shell.waitFor('Stopped');
  await shell.enter('clear; fg');
  await shell.waitFor(/near:~> # 漢{15}\n漢{15}$/);
  await shell.command('\x0bmore', /# more\nnear:~>$/);
});

test.concurrent('a dumb terminal gets a plain prompt', async () => {
  const shell = await openShell('near', { shell: 'env TERM=dumb bash --norc' });
  await shell.command('ls docs/r*', 'docs/report-1  docs/report-2');
  await shell.enter('!echo rea""dy; read x; echo "got $x"');
  await shell.waitFor('ready');
  await shell.command('this', 'got this');
  await shell.press('C-d');
  await shell.waitFor('status 0');
});

test.concurrent('a password that is asked after a drop leaves the typed line alone, and Ctrl-C withdraws the question', async () => {
  const pam = await startPamSshd([
    'KbdInteractiveAuthentication yes',
    'AuthenticationMethods publickey,keyboard-interactive',
  ]);
  writeFiles(pam.home, { large: 4_000_000 });
  const relay = await pam.addLink('far');
  const shell = await openTerminal({ env: { XDG_STATE_HOME: scratchFolder() } });
  const asked = () => shell.waitFor(/Password: █$/);
  await shell.enter(`tsh sftp -l 200 -F ${pam.config} far`);
  await asked();
  await shell.enter('open-sesame');
  await shell.waitFor(/far:~>$/);
  pam.setPassword('sesame-2');
  relay.cut();
  await shell.enter('ls');
  await asked();
  await shell.press('C-c');
  await shell.waitFor(/interrupted\nfar:~>$/);
  await shell.enter('get large &');
  await asked();
  await shell.enter('sesame-2');
  await shell.waitFor(/job\]>$/);
  await shell.type('half a li');
  await shell.waitFor('half a li');
  pam.setPassword('sesame-3');
  relay.cut();
  await asked();
  await shell.enter('sesame-3');
  expect(await shell.waitFor(/reconnected\nfar:~ \[1 job\]> half a li$/)).not.toContain('sesame');
});
