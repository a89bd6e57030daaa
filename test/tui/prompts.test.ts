import { chmodSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Form } from '../../src/tui/prompts/form.js';
import { prompterFor } from '../../src/tui/prompts/prompter.js';
import { Terminal } from '../../src/tui/terminal.js';
import { makeKey, publicLine } from '../core/ssh/login/support/login.js';
import { rounds, startScripted } from '../core/ssh/login/support/scripted-server.js';
import { tsh, until } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { openTerminal } from '../support/terminal.js';

const hidden = (prompt) => ({ prompt, echo: false });
const flagsFor = ({ port, knownHosts }) => ['-F', 'none', `-oPort=${port}`, `-oUserKnownHostsFile=${knownHosts}`];
const command = (server) => `tsh ssh ${flagsFor(server).join(' ')} 127.0.0.1 true`;

async function answer(terminal, question, text) {
  await terminal.waitFor(question);
  await terminal.enter(text);
}

test.concurrent.for([
  ['in Ink', {}],
  ['on a dumb terminal', { TERM: 'dumb' }],
])('a dialogue is held %s, although stdin and stderr are pipes', async ([, { TERM = 'xterm' }], { expect }) => {
  const heard = [];
  const dialogue = [
    {
      name: 'Bank',
      instruction: 'Two\x1b[31m\nlines',
      prompts: [{ prompt: 'Who: ', echo: true }, hidden('Think.\nCode: ')],
    },
    { prompts: [hidden('Anything else? ')] },
  ];
  const server = await startScripted(rounds(dialogue, heard));
  const terminal = await openTerminal();
  await terminal.enter(`clear; echo data | CI=1 TERM=${TERM} ${command(server)} 2>&1 | sed 's/^/out: /'`);
  await terminal.waitFor('Who:');
  await terminal.type('Zoë!');
  await terminal.press('BSpace', 'Enter');
  await answer(terminal, 'Code:', 's3cret');
  await answer(terminal, 'Anything else?', '');
  const screen = await terminal.waitFor(/out: in\n\$$/);
  expect(heard).toEqual([['Zoë', 's3cret'], ['']]);
  expect(screen).toBe(
    '[127.0.0.1]\nBank\nTwo[31m\nlines\nWho: Zoë\nThink.\nCode:\n[127.0.0.1]\nAnything else?\nout: in\n$',
  );
});

test.concurrent('a new host is confirmed, and Ctrl-C at the next prompt restores the terminal', async ({ expect }) => {
  const server = await startScripted(rounds([{ prompts: [hidden('Code: ')] }]));
  const knownHosts = join(scratchFolder(), 'known_hosts');
  const terminal = await openTerminal();
  await terminal.enter(command({ ...server, knownHosts }));
  await answer(terminal, /key fingerprint: SHA256:\S+\n.*yes\/no/, 'yes');
  await terminal.waitFor('Code:');
  await terminal.type('half');
  await terminal.press('C-c');
  await answer(terminal, /\n\$$/, 'echo status $?; stty -a | grep -o " echo "');
  expect(await terminal.waitFor(/status 130\n echo/)).not.toContain('half');
  expect(await terminal.cursorVisible()).toBe(true);
  expect(readFileSync(knownHosts, 'utf8')).toContain(publicLine(server.hostKey));
});

test.concurrent('several hosts ask one at a time, over a live view', async ({ expect }) => {
  const heard = [[], []];
  const servers = await Promise.all(
    heard.map((answers) => startScripted(rounds([{ prompts: [hidden('Code: ')] }], answers))),
  );
  const blocks = servers.map(
    ({ port, knownHosts }, index) =>
      `Host n${index}\nHostName 127.0.0.1\nPort ${port}\nUserKnownHostsFile ${knownHosts}\n`,
  );
  const terminal = await openTerminal({ cwd: writeFiles(scratchFolder(), { config: blocks.join('') }) });
  await terminal.enter('clear; tsh dist run -F config -H n0,n1 true');
  await until(() => servers.every(({ requests }) => requests.includes('keyboard-interactive')));
  for (const answered of [0, 1]) {
    const screen = await terminal.waitFor(new RegExp(`(Code:.*){${answered}}\\[n.\\]\nCode: █`, 's'));
    expect(screen.match(/Code:/g)).toHaveLength(answered + 1);
    await terminal.enter(`for ${/\[(n.)\]\nCode: █/.exec(screen)[1]}`);
  }
  await expect.poll(() => heard).toEqual([[['for n0']], [['for n1']]]);
});

/** A program that records what it is asked, and answers "typed". */
function askpass(ending = 'echo typed') {
  const folder = writeFiles(scratchFolder(), {
    askpass: `#!/bin/sh\nprintf '<%s>' "$@" >>"$0.log"\n${ending}\n`,
    'askpass.log': '',
  });
  const path = join(folder, 'askpass');
  chmodSync(path, 0o755);
  return { path, asked: () => readFileSync(`${path}.log`, 'utf8') };
}

test.concurrent.for([
  [{ DISPLAY: ':none' }, 0],
  [{}, 255],
  [{ DISPLAY: ':none', SSH_ASKPASS_REQUIRE: 'never' }, 255],
])('with no terminal and %j, SSH_ASKPASS decides the status', async ([env, status], { expect }) => {
  const heard = [];
  const server = await startScripted(rounds([{ prompts: [hidden('Code: ')] }], heard));
  const result = await tsh(['ssh', '-v', ...flagsFor(server), '127.0.0.1', 'true'], {
    env: { ...env, SSH_ASKPASS: askpass().path },
  });
  expect(result.status).toBe(status);
  expect(heard).toEqual(status === 0 ? [['typed']] : []);
  expect(result.stderr).toContain(status === 0 ? 'logged in with keyboard-interactive' : 'a terminal, or SSH_ASKPASS');
  expect(result.stderr).not.toContain('typed');
});

test.concurrent('SSH_ASKPASS_REQUIRE=prefer passes over the terminal', async ({ expect }) => {
  const [program, key] = [askpass(), await makeKey('ed25519', { passphrase: 'typed' })];
  const server = await startScripted((context) =>
    context.method === 'publickey' ? context.accept() : context.reject(),
  );
  const terminal = await openTerminal({
    env: { SSH_ASKPASS: program.path, SSH_ASKPASS_REQUIRE: 'prefer', DISPLAY: ':none' },
  });
  await terminal.enter(command(server).replace('-F', `-i ${key} -F`));
  await terminal.waitFor(/^in$/m);
  expect(program.asked()).toBe(`<Enter passphrase for key '${key}': >`);
});

test('SSH_ASKPASS gets each question as one word that is no option, and may cancel', async () => {
  const ask = ({ path }) =>
    prompterFor(new Terminal(process.stderr, { SSH_ASKPASS: path, SSH_ASKPASS_REQUIRE: 'force' })).ask({
      kind: 'keyboard-interactive',
      host: 'web',
      name: 'Bank',
      questions: ['$(one) ', '--two'].map((text) => ({ text, echo: false })),
    });
  const program = askpass();
  expect(await ask(program)).toEqual(['typed', 'typed']);
  expect(program.asked()).toBe('<Bank\n$(one) >< --two>');
  expect(await ask(askpass('exit 1'))).toBeUndefined();
});

test.each([
  ['one\r\ntwo\n', ['one', 'two']],
  ['a😀\x7fb\rwrong\x15right word\x17\r', ['ab', 'right ']],
  ['one\r\x04', undefined],
])('the keys %j give the answers %j', async (keys, answers) => {
  const form = new Form(
    [
      { text: 'A', echo: true },
      { text: 'B', echo: false },
    ],
    () => {},
  );
  form.type(keys);
  expect(await form.finished).toEqual(answers);
});

test.each([
  ['at the limit is taken', `${'x'.repeat(8192)}\r`, 'x'.repeat(8192), 0],
  ['past the limit is refused and asked for again', `${'x'.repeat(8193)}\rshort\r`, 'short', 1],
  ['past the limit is not mended by a backspace', `${'x'.repeat(9000)}\x7f\rshort\r`, 'short', 1],
  ['past the limit is forgotten after Ctrl-U', `${'x'.repeat(9000)}\x15short\r`, 'short', 0],
])('an answer %s', async (_, keys, answer, refusals) => {
  const kept = [];
  const form = new Form([{ text: 'Password: ', echo: false }], (line) => kept.push(line));
  form.type(keys);
  expect(await form.finished).toEqual([answer]);
  expect(kept.filter((line) => line.includes('over 8192 characters'))).toHaveLength(refusals);
});
