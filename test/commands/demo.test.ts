import { readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startTsh, tsh, until } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { openTerminal } from '../support/terminal.js';

/** A home whose ssh config would stop any login that read it, and a temporary folder with an awkward name. */
function surroundings(files = {}) {
  const HOME = writeFiles(scratchFolder(), { '.ssh/config': 'ProxyCommand false\n' });
  const TMPDIR = join(writeFiles(scratchFolder(), { 'a b%h/keep': '' }), 'a b%h');
  const traces = () => [...readdirSync(HOME, { recursive: true }), ...readdirSync(TMPDIR)].slice(3);
  return { options: { cwd: writeFiles(scratchFolder(), files), env: { HOME, TMPDIR } }, traces };
}

describe.concurrent('tsh demo', () => {
  test('copies a tree, checks it, and leaves no trace in the home or the temporary folder', async () => {
    const { options, traces } = surroundings({ 'tree/big': 9_000_000, 'tree/a/空': '', 'tree/a/small': 100 });
    writeFileSync(Buffer.concat([Buffer.from(`${options.cwd}/tree/`), Buffer.of(0xe9)]), 'Latin-1');
    const { status, stdout, stderr } = await tsh(['demo', 'tree'], options);
    expect(stderr).toMatch(/^Copied 4 files, 8\.6 MiB in .*\nSHA-256 checksums match for 4 files$/m);
    expect(stderr).not.toContain('\x1b');
    expect({ status, stdout, traces: traces() }).toEqual({ status: 0, stdout: '', traces: [] });
  });

  test('a file that cannot be copied is named, and the rest is still checked', async () => {
    const { options } = surroundings({ good: 10 });
    symlinkSync('nowhere', join(options.cwd, 'dangling'));
    const { status, stdout, stderr } = await tsh(['demo', '--json', '.'], options);
    expect(stderr).toMatch(/^tsh demo: .*dangling.*\n$/);
    expect(JSON.parse(stdout.trim().split('\n').at(-1))).toEqual({ event: 'verified', filesVerified: 1 });
    expect(status).toBe(1);
  });

  test.for([
    ['missing', 'tsh demo: read "missing": no such file or directory\n'],
    ['/', 'tsh demo: copy "/": the copy would be made inside it\n          Set TMPDIR to another folder.\n'],
  ])('%s is refused with its cause', async ([path, message]) => {
    const { options, traces } = surroundings();
    expect(await tsh(['demo', '-q', path], options)).toMatchObject({ status: 1, stderr: message });
    expect(traces()).toEqual([]);
  });

  test('on a terminal its keys steer the real copy, and Ctrl-C cleans up', async () => {
    const { options, traces } = surroundings();
    const terminal = await openTerminal(options);
    await terminal.enter('truncate -s 20G huge; tsh demo huge; echo status $?');
    await terminal.waitFor(/huge → demo:\/huge.* ms RTT.*q quit/s);
    await terminal.press('Down');
    await terminal.waitFor('* requests');
    await terminal.type('p');
    await terminal.waitFor(/paused.* 0\/\d+\* requests/s);
    await terminal.press('C-c');
    expect(await terminal.waitFor(/status \d/)).toContain('tsh demo: interrupted\nstatus 130');
    expect(traces()).toEqual([]);
    expect(await terminal.cursorVisible()).toBe(true);
  });

  test('even when it is killed, its server and its files go', async () => {
    const { options, traces } = surroundings({ file: 30_000_000 });
    const demo = startTsh(['demo', '--json', 'file'], options);
    await until(() => demo.stdout().includes('progress'));
    demo.kill('SIGKILL');
    // The server shares its standard error, so this waits for both.
    expect((await demo.done).signal).toBe('SIGKILL');
    expect(traces()).toEqual([]);
  });
});
