// `npm run soak` runs this with SOAK_ROUNDS=200. FUZZ_SEED chooses other faults.
import { existsSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { parseJournal } from '../../../src/core/transfer/journal-format.js';
import { Ranges } from '../../../src/core/transfer/ranges.js';
import { startTsh, tsh } from '../../support/process.js';
import { seeded } from '../../support/property.js';
import { scratchFolder, sha256, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';
import { journals, snapshot } from '../../support/trees.js';

const KiB = 1024;
const SIZE = 6 * KiB * KiB;
const IN_FLIGHT = 8 * 64 * KiB;
/** Logins, headers and authentication tags. */
const OVERHEAD = 100 * KiB;
/** A part file with less in it is not kept. */
const LEAST_KEPT = KiB * KiB;

const fault = fc.record({
  at: fc.noBias(fc.nat(SIZE + 16 * KiB)),
  connections: fc.constantFrom(1, 2),
  replacing: fc.boolean(),
});
const rounds = fc
  .sample(fault, { seed: seeded().seed, numRuns: Number(process.env.SOAK_ROUNDS ?? 8) })
  .map((random, i) => ({
    ...random,
    round: i,
    direction: ['up', 'down'][i % 2],
    kind: ['kill', 'cut and give up', 'cut and reconnect', 'interrupt'][(i >> 1) % 4],
  }));

let sshd;
beforeAll(async () => {
  sshd = await startSshd({ settings: ['MaxStartups 100'] });
});

function journalledBytes(stateFolder) {
  const [name] = journals(stateFolder);
  const records = name
    ? [...(parseJournal(readFileSync(`${stateFolder}/journals/${name}`, 'utf8'))?.records.values() ?? [])]
    : [];
  return records.reduce((total, { ranges = [] }) => total + new Ranges(ranges).total, 0);
}

test.concurrent.for(rounds)(
  '$round: $kind at byte $at going $direction leaves the old file or the whole new one',
  async (plan) => {
    const { round, direction, kind, at, connections, replacing } = plan;
    const [from, to, state] = [writeFiles(scratchFolder(), { f: SIZE }), scratchFolder(), scratchFolder()];
    const whole = sha256(`${from}/f`);
    const before = replacing ? sha256(`${writeFiles(to, { f: 'old' })}/f`) : undefined;
    const relay = await sshd.addLink(`link${round}`, { rttMs: 4, mbit: 60 / connections });
    const operands = direction === 'up' ? [`${from}/f`, `link${round}:${to}`] : [`link${round}:${from}/f`, to];
    const flags = [
      '-Xnrequests=8',
      '-Xbuffer=64K',
      `--connections=${connections}`,
      `--retries=${kind === 'cut and reconnect' ? 3 : 0}`,
    ];
    const command = [['cp', '-F', sshd.config, ...flags, ...operands], { env: { XDG_STATE_HOME: state } }];
    const carried = () => (direction === 'up' ? relay.bytesUp : relay.bytesDown);

    const first = startTsh(...command);
    relay.onTraffic = () => {
      if (carried() < at) return;
      relay.onTraffic = () => {};
      if (kind.startsWith('cut')) relay.cut();
      else first.kill(kind === 'kill' ? 'SIGKILL' : 'SIGINT');
    };
    const { status } = await first.done;
    relay.onTraffic = () => {};
    const left = existsSync(`${to}/f`) ? sha256(`${to}/f`) : undefined;
    expect(status === 0 ? [whole] : [before, whole]).toContain(left);

    if (left !== whole) {
      const [journalled, sentBefore] = [journalledBytes(`${state}/tsh`), carried()];
      expect(await tsh(...command)).toMatchObject({ status: 0 });
      expect(carried() - sentBefore).toBeLessThan(
        SIZE - journalled + OVERHEAD + (kind.startsWith('cut') ? 0 : IN_FLIGHT),
      );
      expect([snapshot(to), journals(`${state}/tsh`)]).toEqual([snapshot(from), []]);
    }
    // A process that is stopped may not get to journal its last blocks. One that loses its link always does.
    if (kind.startsWith('cut'))
      expect(carried()).toBeLessThan(SIZE + IN_FLIGHT + 2 * OVERHEAD + (at < LEAST_KEPT + IN_FLIGHT ? LEAST_KEPT : 0));
  },
);
