import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { must, TSH } from '../../test/support/process.js';
import { writeFiles } from '../../test/support/scratch.js';
import { measure, median, medians, memoryFolder, randomFile, report, startIperf, startLink } from '../harness.js';

const checksum = (path) =>
  must('sh', [
    '-c',
    'if [ -d "$0" ]; then cd "$0"; find . -type f | sort | xargs openssl sha256 | openssl sha256; else openssl sha256 <"$0"; fi',
    path,
  ]);

/** A source, a link, and a way to time any tool's copy of one over the other and check the result. */
async function arena(linkOptions, makeSource) {
  const link = await startLink(linkOptions);
  const folder = memoryFolder();
  const [source, target] = [join(folder, 'source'), join(folder, 'target')];
  await makeSource(source);
  const expected = await checksum(source);
  const { config, port, user, identity, knownHosts } = link.sshd;
  const ends = (direction, slash = '') =>
    direction === 'down' ? [`near:${source}${slash}`, target] : [source + slash, `near:${target}`];
  const tools = {
    tsh: (direction, ...flags) => [TSH, 'cp', '-F', config, ...flags, ...ends(direction)],
    scp: (direction, ...flags) => ['scp', '-F', config, ...flags, ...ends(direction)],
    rsync: (direction) => ['rsync', '-rt', '-e', `ssh -F ${config}`, ...ends(direction, '/')],
    lftp: () => [
      'lftp',
      '-c',
      `set sftp:connect-program "ssh -a -x -F ${config}"; open -u ${user}, sftp://near; pget -n 8 ${source} -o ${target}`,
    ],
    rclone: () => [
      ...[
        'rclone',
        'copyto',
        '--config=',
        '--multi-thread-streams=8',
        '--multi-thread-cutoff=1M',
        '--sftp-disable-hashcheck',
      ],
      ...[`--sftp-host=${link.address}`, `--sftp-port=${port}`, `--sftp-user=${user}`, `--sftp-key-file=${identity}`],
      ...[`--sftp-known-hosts-file=${knownHosts}`, '--sftp-shell-type=none', `:sftp:${source}`, target],
    ],
  };
  const copy = async (words, { keepTarget = false } = {}) => {
    if (!keepTarget) rmSync(target, { recursive: true, force: true });
    const measured = await measure([...link.client, ...words]);
    if ((await checksum(target)) !== expected) throw new Error(`wrong copy from: ${words.join(' ')}`);
    return measured;
  };
  return { link, tools, copy, seconds: (words, options) => async () => (await copy(words, options)).seconds };
}

const largeFile = (mebibytes) => (path) => randomFile(path, mebibytes);

const smallFiles = (count) => (path) => {
  mkdirSync(path);
  writeFiles(
    path,
    Object.fromEntries(Array.from({ length: count }, (_, i) => [`d${Math.floor(i / 100)}/f${i}`, 4096])),
  );
};

/** `variants` maps tsh's flags to the least ratio to scp's speed. */
function beside(link, mebibytes, direction, variants, peers = []) {
  return async ({ runs }) => {
    const { tools, seconds } = await arena(link, largeFile(mebibytes));
    const named = (flags) => `tsh ${flags}`.trim();
    const figures = await medians(runs, {
      ...Object.fromEntries(
        Object.keys(variants).map((flags) => [
          named(flags),
          seconds(tools.tsh(direction, ...flags.split(' ').filter(Boolean))),
        ]),
      ),
      ...Object.fromEntries(['scp', ...peers].map((peer) => [peer, seconds(tools[peer](direction))])),
    });
    const where = link.rttMs ? `${link.rttMs} ms${link.lossPercent ? `, ${link.lossPercent}% loss` : ''}` : 'loopback';
    const compare = (flags, peer, atLeast) => {
      const [ours, theirs] = [figures[named(flags)], figures[peer]];
      const work = `${mebibytes} MiB ${direction}, ${where}${flags && `, \`${flags}\``}`;
      report(work, { tsh: ours, [peer]: theirs }, 's', { result: theirs / ours, as: `× ${peer}'s speed`, atLeast });
    };
    for (const [flags, atLeast] of Object.entries(variants)) compare(flags, 'scp', atLeast);
    for (const peer of peers) compare('', peer, 1);
  };
}

/** Beside bare TCP with as many connections as tsh had for most of the time. */
function besideIperf(rttMs, direction) {
  return async ({ runs }) => {
    const { link, tools, copy } = await arena({ rttMs }, largeFile(2048));
    const port = await startIperf(link.server, link.address);
    let connections = 0;
    const figures = await medians(runs, {
      async tsh() {
        const { seconds, stdout } = await copy(tools.tsh(direction, '--json'));
        const events = stdout
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line));
        connections = Math.ceil(median(events.flatMap(({ link }) => link?.connections ?? [])));
        return seconds;
      },
      async iperf3() {
        const amount = ['-P', `${connections}`, '-n', '2048M', ...(direction === 'down' ? ['-R'] : [])];
        return (await measure([...link.client, 'iperf3', '-c', link.address, '-p', `${port}`, ...amount])).seconds;
      },
    });
    report(`2 GiB ${direction}, ${rttMs} ms, ${connections} connections`, figures, 's', {
      result: figures.tsh / figures.iperf3,
      as: "× iperf3's time",
      atMost: 1.15,
    });
  };
}

function manyFiles(direction) {
  return async ({ runs }) => {
    const { tools, seconds } = await arena({ rttMs: 50 }, smallFiles(2000));
    const againstRsync = (work, atMost, figures) =>
      report(work, figures, 's', { result: figures.tsh / figures.rsync, as: "× rsync's time", atMost });
    const rsync = tools.rsync(direction);
    againstRsync(
      `2,000 files of 4 KiB ${direction}, 50 ms`,
      1,
      await medians(runs, { tsh: seconds(tools.tsh(direction, '-r')), rsync: seconds(rsync) }),
    );
    const sync = tools.tsh(direction, '-r', '--sync').map((word) => word.replace(/source$/, 'source/.'));
    const again = { keepTarget: true };
    againstRsync(
      `the same again, unchanged, \`--sync\``,
      2,
      await medians(runs, { tsh: seconds(sync, again), rsync: seconds(rsync, again) }),
    );
  };
}

function memory(mebibytes, link) {
  return async () => {
    // Above 1 GiB the source is mostly a hole, so that only the copy has to fit in memory.
    const { tools, copy } = await arena(link, (path) =>
      randomFile(path, 1024).then(() => must('truncate', ['-s', `${mebibytes}M`, path])),
    );
    const peaks = { down: (await copy(tools.tsh('down'))).peakMB, up: (await copy(tools.tsh('up'))).peakMB };
    const work = `Peak memory, ${mebibytes / 1024} GiB, ${link.rttMs ? `${link.rttMs} ms` : 'loopback'}`;
    report(work, peaks, 'MB', { result: Math.max(peaks.down, peaks.up), as: 'MB', atMost: 250 });
  };
}

function largeTree(direction) {
  return async () => {
    const copyOf = async (count) => {
      const { tools, copy } = await arena({}, smallFiles(count));
      return copy(tools.tsh(direction, '-r'));
    };
    const [few, many] = [await copyOf(10_000), await copyOf(100_000)];
    const times = { '10,000': few.seconds, '100,000': many.seconds };
    report(`Trees ${direction}, loopback`, times, 's', {
      result: many.seconds / few.seconds,
      as: '× the time',
      atMost: 11,
    });
    report(`Peak memory, 100,000 files ${direction}`, { tsh: many.peakMB }, 'MB', {
      result: many.peakMB,
      as: 'MB',
      atMost: 300,
    });
  };
}

const cases = { 'memory-1GiB': memory(1024, { rttMs: 150 }), 'memory-10GiB': memory(10_240, {}) };
for (const direction of ['down', 'up']) {
  const peers = direction === 'down' ? ['lftp', 'rclone'] : [];
  cases[`50ms-${direction}`] = beside({ rttMs: 50 }, 512, direction, { '': 2.3, '--connections 1': 1.3 }, peers);
  cases[`150ms-${direction}`] = beside({ rttMs: 150 }, 512, direction, { '': 3.8, '--connections 8': 5 });
  cases[`loss-${direction}`] = beside({ rttMs: 50, lossPercent: 0.1 }, 512, direction, { '': undefined });
  cases[`loopback-${direction}`] = beside({}, 1024, direction, { '': 1.2 });
  for (const rttMs of [50, 150]) cases[`iperf-${rttMs}ms-${direction}`] = besideIperf(rttMs, direction);
  cases[`files-${direction}`] = manyFiles(direction);
  cases[`tree-${direction}`] = largeTree(direction);
}

export default cases;
