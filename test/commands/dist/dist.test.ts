import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { ledger, numbers, startBareSshd } from '../../core/dist/support/jobs.js';
import { freePort, startTsh, until } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { openTerminal } from '../../support/terminal.js';

const withLoginShell = (shell) => startSshd({ settings: [`ForceCommand exec ${shell} -c "$SSH_ORIGINAL_COMMAND"`] });
const servers = await Promise.all([
  startSshd({ settings: ['MaxStartups 100'] }),
  startBareSshd(),
  withLoginShell('fish'),
  withLoginShell('tcsh'),
]);
for (const [i, name] of ['a', 'bare', 'fish', 'csh'].entries()) servers[i].addHost(name, servers[i].port);
const [sshd] = servers;
sshd.addHost('b', sshd.port);
sshd.addHost('gone', await freePort());
const config = join(scratchFolder(), 'config');
writeFileSync(config, servers.map((server) => `Include ${server.config}\n`).join(''));

const begin = ([command, ...words], input = '') => startTsh(['dist', command, '-F', config, ...words], { input });
const dist = (words, input) => begin(words, input).done;
const events = (stdout) =>
  stdout
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))
    .filter(({ event }) => event !== 'progress');

describe.concurrent('the Jobs cases', () => {
  test.for(['fish', 'csh'])(
    'items and folders with quotes and $ arrive as typed under %s',
    async (node, { expect }) => {
      const input = `it's\n"$HOME" \`id\` !! \\\\ (x)\n`;
      expect(await dist(['map', '-qH', node, `printf '%s\\n' {}`], input)).toMatchObject({ status: 0, stdout: input });
      const name = `it's $x! \\ "q"`;
      const workdir = join(writeFiles(scratchFolder(), { [`${name}/file`]: '' }), name);
      expect((await dist(['repl', '--workdir', workdir, node], 'console.log(process.cwd())\n')).stdout).toContain(
        workdir,
      );
    },
  );

  test('two nodes that print at once give whole lines, labelled', async ({ expect }) => {
    const command = `awk 'BEGIN { while (n++ < 3000) { printf "%d ", n; fflush(); print n } printf "end" }'; echo oh >&2`;
    const { status, stdout, stderr } = await dist(['run', '-H', 'a,b', command]);
    const own = (label) => stdout.split('\n').filter((line) => line.startsWith(label));
    for (const label of ['[a]', '[b]']) {
      expect(own(label)).toEqual([...numbers(3000).map((n) => `${label} ${n} ${n}`), `${label} end`]);
      expect(stderr).toContain(`${label} oh\n`);
    }
    expect([status, stdout.split('\n').length]).toEqual([0, 6003]);
    expect(stderr).toMatch(/^Succeeded on 2 of 2 nodes in /m);
  });

  const lasting = (path) => `sleep 600 & echo $! >>${path}; wait; : {}`;
  const spinning = (path) =>
    `() => { fs.appendFileSync('${path}', process.pid + '\\n'); child_process.execSync('sleep 600') }`;
  test.for([
    ['run', 'SIGINT', (path) => [lasting(path)]],
    ['run', 'SIGKILL', (path) => [`sh -c 'while kill -0 $0; do sleep 0.1; done; echo $$ >>${path}; sleep 600' $$ &`]],
    ['map', 'SIGKILL', (path) => ['-j1', lasting(path)]],
    ['map', 'SIGINT', (path) => ['-j1', '--js', spinning(path)]],
  ])('%s leaves no process on the nodes after %s', async ([command, signal, words], { expect }) => {
    const pids = ledger();
    const running = begin([command, '-H', 'a,:', ...words(pids.path)], '1\n2\n');
    await pids.filled(2);
    running.kill(signal);
    expect((await running.done).status).toBe(signal === 'SIGINT' ? 130 : null);
    await pids.allEnded();
  });
});

describe.concurrent('tsh dist', () => {
  test('nodes shows each node, or why it is down', async ({ expect }) => {
    const hosts = join(writeFiles(scratchFolder(), { hosts: `\ufeffa\r\n\r\nbare # small\r\ngone\r\na` }), 'hosts');
    const { status, stdout } = await dist(['nodes', '--hosts', hosts]);
    expect(stdout).toMatch(/^NAME .*\na +up +v\d\S+ +\d+ +[\d. ]+Linux.*\nbare +up +none .*\ngone +down .*refused\n$/);
    expect(status).toBe(1);
  });

  test('run finishes on every node whatever happens on the others, and repeats nothing', async ({ expect }) => {
    const link = await sshd.addLink('cut');
    const runs = ledger();
    const gate = join(scratchFolder(), 'gate');
    const command = `echo >>${runs.path}; until [ -e ${gate} ]; do sleep 0.1; done; echo done; command -v ps >/dev/null || exit 3`;
    const running = begin(['run', '--json', '-H', 'a,bare,cut,gone', command]);
    await runs.filled(3);
    link.cut();
    writeFileSync(gate, '');
    const { status, stdout } = await running.done;
    const exits = events(stdout).filter(({ event }) => event === 'exit');
    expect(exits.map(({ node, outcome, status }) => `${node} ${outcome} ${status}`).sort()).toEqual([
      'a ok 0',
      'bare failed 3',
      'cut lost undefined',
      'gone unreachable undefined',
    ]);
    expect(events(stdout)).toContainEqual({ event: 'line', node: 'a', stream: 'stdout', text: 'done' });
    expect(events(stdout).at(-1)).toMatchObject({ event: 'summary', ok: 1, failed: 1, unreachable: 1, lost: 1 });
    expect([status, runs.lines().length]).toEqual([1, 3]);
  });

  test('run leaves an unquoted command its flags, and takes turns with --parallel', async ({ expect }) => {
    const { stdout } = await dist(['run', '--parallel', '1', '-H', 'a,:', 'printf', '%s', '-q']);
    expect(stdout).toBe('[a] -q\n[:] -q\n');
  });

  test("map refuses GNU parallel's ::: rather than wait for input", async ({ expect }) => {
    const { status, stderr } = await dist(['map', '-Ha', 'echo', ':::', 'x']);
    expect(stderr).toContain('there is no :::; items come from standard input');
    expect(status).not.toBe(0);
  });

  test('run stops a command that overruns', async ({ expect }) => {
    const { status, stderr } = await dist(['run', '-H', 'a', 'sleep 600', '--timeout', '0.5']);
    expect([status, stderr.split('\n')[0]]).toEqual([1, 'tsh dist run: a: timed out after 500 ms']);
  });

  test('map stops at a failure, and --resume then does only what is missing', async ({ expect }) => {
    const folder = scratchFolder();
    const words = ['map', '-Ha', '-j1', '--joblog', join(folder, 'log'), '--workdir', folder];
    const command = '[ {} != y ] || cat mended && echo {}';
    const first = await dist([...words, command], 'x\ny\nz\n');
    expect(first).toMatchObject({ status: 1, stdout: 'x\n' });
    expect(first.stderr).toMatch(/^tsh dist map: job 2 "y" on a: exit status 1\n +cat: mended: No such file/);
    expect(readFileSync(join(folder, 'log'), 'utf8')).toMatch(/"seq":2,.*"error":"exit status 1"/);
    writeFiles(folder, { mended: '' });
    const second = await dist([...words, '--resume', command], 'x\ny\nz\n');
    expect(second).toMatchObject({ status: 0, stdout: 'y\nz\n', stderr: expect.stringContaining('1 done before') });
  });

  test('map --keep-going lists failures at the end, and -0 items may hold line breaks', async ({ expect }) => {
    const source = 'x => { if (x === "b") throw new Error("\\x1b[2Jno"); console.log("saw"); return x + x }';
    const { status, stdout, stderr } = await dist(['map', '-0H:', '-j1', '--keep-going', '--js', source], 'a\n\0b\0c');
    expect([status, stdout]).toEqual([1, 'a\na\n\0cc\0']);
    expect(stderr).toMatch(
      /^(\[:\] saw\n){2}.*job 2 "b" on this machine: Error: \\033\[2Jno\n +at .*\nRan 3 jobs.*1 failed\n$/,
    );
  });

  test('map sends a module, and reads and writes JSON lines', async ({ expect }) => {
    const folder = writeFiles(scratchFolder(), {
      'work.ts': 'export default (job: { n: number }) => [BigInt(job.n), "s"]',
    });
    const done = await dist(['map', '-qHa', '--jsonl', '--module', join(folder, 'work.ts')], '{"n":1}\n{oops\n');
    expect(done).toMatchObject({ status: 1, stdout: '[{"$":"BigInt","value":"1"},"s"]\n' });
    expect(done.stderr).toContain('read the input, line 2');
  });

  test('map gives results while its input is still open, and stops quietly when its reader goes', async ({
    expect,
  }) => {
    const running = startTsh(['dist', 'map', '-H:', 'echo']);
    running.child.stdin.write('first\n');
    await until(() => running.stdout() === 'first\n');
    running.child.stdout.destroy();
    running.child.stdin.write('second\n');
    expect(await running.done).toMatchObject({ status: 141, stderr: '' });
  });

  test('eval --json tells of nodes, values and the error that ends it', async ({ expect }) => {
    const { status, stdout } = await dist(['eval', '--json', '-j1', '-Ha', 'new Date(0)', 'null.x']);
    expect(events(stdout)).toMatchObject([
      { event: 'node-up', node: 'a' },
      {
        event: 'result',
        seq: 1,
        item: 'new Date(0)',
        node: 'a',
        value: { $: 'Date', value: '1970-01-01T00:00:00.000Z' },
      },
      { event: 'failure', seq: 2, message: expect.stringContaining('TypeError') },
      { event: 'error', message: expect.stringContaining('job 2 "null.x" on a') },
    ]);
    expect(status).toBe(1);
  });

  test('with no node left the status is 255', async ({ expect }) => {
    const { status, stderr } = await dist(['eval', '-H', 'gone,bare', '1']);
    expect(stderr).toMatch(/no node is left\n +connect to "gone".*refused\n +bare: Node is not on its PATH/);
    expect(status).toBe(255);
  });

  test.for([
    ['map echo', 'name the nodes with -H or --hosts'],
    ['map -H: --js x=>', 'read the function: Unexpected token'],
    ['map -H: --resume echo', '--resume needs --joblog'],
    ['eval -H: --via a 1', '--via needs --slurm'],
    ['run -H: --timeout soon true', '--timeout takes a time'],
  ])('%s is refused', async ([line, message], { expect }) => {
    expect(await dist(line.split(' '))).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
  });
});

describe.concurrent('in a terminal', () => {
  test('the view shows nodes and totals below the results, and Ctrl-C restores the terminal', async ({ expect }) => {
    const terminal = await openTerminal();
    await terminal.enter(
      `printf '0\\nx\\n600\\n' | tsh dist map -F ${config} -H a,gone -j2 --keep-going 'sleep {} && printf "\\033[2Jslept"'`,
    );
    const screen = await terminal.waitFor(/2 of 3 jobs.*1 failed[\s\S]*job 2 "x"/);
    expect(screen).toMatch(/^\$ printf[\s\S]*^slept$[\s\S]*^a +up +1\/2 +2 .*\ngone +down .*refused/m);
    await terminal.press('C-c');
    expect(await terminal.waitFor('interrupted')).not.toContain('2 of 3 jobs');
    expect(await terminal.cursorVisible()).toBe(true);
  });

  test('the REPL keeps state, completes, survives Ctrl-C and ends with Ctrl-D', async ({ expect }) => {
    const terminal = await openTerminal();
    await terminal.enter(`tsh dist repl -F ${config} a; echo status $?`);
    await terminal.waitFor(/^>/m);
    await terminal.enter('const whereabouts = process.env.HOME; console.log("spin" + "ning"); for (;;) {}');
    await terminal.waitFor('spinning');
    await terminal.press('C-c');
    await terminal.waitFor('interrupted');
    await terminal.type('wherea\t');
    await terminal.waitFor('> whereabouts');
    await terminal.press('Enter');
    await terminal.waitFor(new RegExp(`^'${sshd.home}'`, 'm'));
    await terminal.press('C-d');
    expect(await terminal.waitFor(/status \d/)).toContain('status 0');
  });
});
