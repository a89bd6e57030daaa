import { once } from 'node:events';
import { connect } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import { accepts, freePort, until } from '../support/process.js';
import { startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';

let sshd;

beforeAll(async () => {
  sshd = await startSshd({ settings: ['MaxStartups 100', 'PrintMotd no', 'PrintLastLog no'] });
});

/** A terminal with a remote shell in it. Afterwards it shows tsh's status, and whether its modes were put back. */
async function openShell(flags = '', host = 'near') {
  const terminal = await openTerminal({ columns: 100, rows: 40 });
  await terminal.enter(
    `clear; stty kill ^B; was=$(stty -g); tsh ssh -F ${sshd.config} ${flags} ${host}; echo "status $?"; [ $was = $(stty -g) ] && echo re''stored`,
  );
  await terminal.waitFor(/^\S+@.*[#$]$/m);
  return terminal;
}

describe.concurrent('a shell in a real terminal', () => {
  test('has its size and modes, follows a resize, takes Ctrl-C, and passes its status on', async () => {
    const terminal = await openShell();
    await terminal.enter('stty -a');
    await terminal.waitFor(/rows 40; columns 100;.* kill = \^B;/s);
    await terminal.enter("clear; stty -onlcr; printf 'ab\\ncd\\r\\n'; stty onlcr");
    await terminal.waitFor(/^ab\n {2}cd$/m);
    await terminal.resize(70, 30);
    await terminal.enter("until [ \"$(stty size)\" = '30 70' ]; do sleep 0.1; done; sh -c 'echo re$0; exec cat' sized");
    await terminal.waitFor('resized');
    await terminal.press('C-c');
    await terminal.waitFor(/\^C\n.*[#$]$/);
    await terminal.enter('exit 5');
    await terminal.waitFor('Connection to 127.0.0.1 closed.\nstatus 5\nrestored');
  });

  test('~. ends a connection that has gone silent, and only at the start of a line', async () => {
    const relay = await sshd.addLink('silent');
    const terminal = await openShell('', 'silent');
    await terminal.enter("echo a~.b 'c");
    await terminal.enter("~~d'");
    await terminal.waitFor('a~.b c\n~d');
    relay.silence();
    await terminal.type('~.');
    await terminal.waitFor('connection to "silent" closed\nstatus 255\nrestored');
  });

  test('-e picks the escape character, whose other escapes help, say more, forward, list and rekey', async () => {
    const [terminal, port] = [await openShell('-e % -oEnableEscapeCommandline=yes'), await freePort()];
    await terminal.type('%?');
    await terminal.waitFor(/^ %\. +end the connection$/m);
    await terminal.type('%V%V%V%v%v%v%v%&');
    await terminal.waitFor(/ERROR.*QUIET.*QUIET.*ERROR.*INFO.*DEBUG.*DEBUG.*Ctrl-Z and bg/s);
    await terminal.type('%C');
    await terminal.waitFor('ssh>');
    await terminal.enter(`-D ${port}`);
    await terminal.waitFor(/-> SOCKS: listening\nForwarding port/);
    await terminal.type('%#%R%B%C');
    await terminal.waitFor(new RegExp(`^-D .*${port}: 0 connections$.*ssh>$`, 'ms'));
    expect(await accepts(port)).toBe(true);
    await terminal.enter(`-KD ${port}`);
    await terminal.waitFor('Canceled forwarding.');
    await until(async () => !(await accepts(port)));
    await terminal.enter('exit 0');
    await terminal.waitFor('status 0\nrestored');
  });

  test('~^Z suspends it, and fg carries on', async () => {
    const terminal = await openShell();
    await terminal.type('~');
    await terminal.press('C-z');
    await terminal.waitFor(/Stopped.*restored\n\$$/s);
    await terminal.enter('clear; fg');
    await terminal.waitFor(/^tsh ssh/);
    await terminal.enter('echo "from $SSH_CLIENT"');
    await terminal.waitFor('from 127.0.0.1');
  });

  test('can be sent to the background while it waits for a forwarded stream, and ends there', async () => {
    const port = await freePort();
    const terminal = await openShell(`-L ${port}:127.0.0.1:${sshd.port}`);
    const client = connect(port, '127.0.0.1');
    await once(client, 'data');
    await terminal.enter('exit 0');
    await terminal.waitFor('logout');
    await until(async () => {
      await terminal.press('C-z');
      return /logout.*Stopped/s.test(await terminal.screen());
    });
    await terminal.enter('clear; bg; wait %1; echo "ended $?"');
    await terminal.waitFor(/&$/m);
    client.end();
    await terminal.waitFor('ended 0');
  });

  test('goes on in the ordinary modes when the server refuses a terminal', async () => {
    const strict = await startSshd({ settings: ['PermitTTY no'] });
    const terminal = await openTerminal();
    await terminal.enter(`tsh ssh -F ${strict.config} near; echo "status $?"`);
    await terminal.waitFor('the server refused a terminal');
    await terminal.enter('echo $((6 * 7))');
    await terminal.press('C-d');
    await terminal.waitFor('echo $((6 * 7))\n42\nstatus 0');
  });
});
