import { fromBytes, toBytes } from '../../core/base/bytes.js';
import { TshError } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import { formatCount, formatDuration } from '../../core/base/units.js';
import type { Broadcast, BroadcastOptions, NodeEnd } from '../../core/dist/broadcast.js';
import { aboutNode } from '../../core/dist/errors.js';
import { theme } from '../parts/theme.js';
import { padEnd, widthOf } from '../parts/width.js';
import type { Output } from './output.js';
import { Progress } from './progress.js';

const LINE_BREAK = Buffer.from('\n');

/** Writes each line after its node's name, as it comes. */
export function runListeners(names: string[], output: Output): Pick<BroadcastOptions, 'onLines' | 'onEnd'> {
  const width = Math.max(...names.map((name) => widthOf(printable(name)))) + '[]'.length;
  return {
    onLines(node, stream, lines) {
      const label = padEnd(`[${printable(node)}]`, width);
      if (output.json) {
        for (const line of lines) output.event('line', { node, stream, text: fromBytes(line) });
        return output.data([]);
      }
      if (stream === 'stderr') return void output.remoteText(label, lines.map(fromBytes));
      const prefix = toBytes(`${label} `);
      return output.data([Buffer.concat(lines.flatMap((line) => [prefix, line, LINE_BREAK]))]);
    },
    onEnd({ node, outcome, status, reason, hint, ms }) {
      if (output.json)
        output.event('exit', { node, outcome, status, message: reason, hint, elapsedMs: Math.round(ms) });
    },
  };
}

/** Runs the command, then names the nodes where it did not succeed. */
export async function reportRun(broadcast: Broadcast, command: string, output: Output): Promise<NodeEnd[]> {
  const failed = (): string[] =>
    broadcast
      .snapshot()
      .nodes.flatMap(({ name, state, note }) => (state === 'failed' ? aboutNode(name, note ?? '') : []));
  const progress = new Progress(() => broadcast.snapshot(), failed);
  const ends = await output.showing(command, progress, () => broadcast.run());
  const { elapsedMs } = progress.sample();
  const bad = ends.filter(({ outcome }) => outcome !== 'ok');
  output.failures(bad.map(({ node, reason, hint }) => new TshError(aboutNode(node, reason ?? ''), { hint })));

  const tally = { ok: 0, failed: 0, unreachable: 0, lost: 0 };
  for (const { outcome } of ends) tally[outcome]++;
  if (output.json) output.event('summary', { ...tally, elapsedMs: Math.round(elapsedMs) });
  const troubles = Object.entries(tally).filter(([outcome, count]) => outcome !== 'ok' && count > 0);
  const parts = [
    `Succeeded on ${tally.ok} of ${formatCount(ends.length, 'node')} in ${formatDuration(elapsedMs)}`,
    ...troubles.map(([outcome, count]) => theme.bad(formatCount(count, outcome, outcome))),
  ];
  output.summary(bad.length === 0, parts.join('; '));
  return ends;
}
