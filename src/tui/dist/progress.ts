import type { DistSnapshot } from '../../core/dist/distribution.js';

/** Rates are taken over at least this long and this many jobs, so that slow jobs still give a steady one. */
const RATE_SPAN_MS = 5000;
const RATE_SPAN_JOBS = 20;

export interface Sample extends DistSnapshot {
  elapsedMs: number;
  /** Jobs a second: in all, and for each of `nodes`. */
  rate: number;
  nodeRates: number[];
  msLeft?: number;
  /** The latest failures' messages. */
  failures: string[];
}

/** Jobs end minutes apart as often as microseconds, which the transfer's fixed spans would show as a rate of 0. */
class JobRate {
  private readonly marks = [{ finished: 0, atMs: 0 }];

  at(atMs: number, finished: number): number {
    const { marks } = this;
    if (finished !== marks.at(-1)?.finished) marks.push({ finished, atMs });
    while (marks[1] && atMs - marks[1].atMs >= RATE_SPAN_MS && finished - marks[1].finished >= RATE_SPAN_JOBS)
      marks.shift();
    const [first = { finished, atMs }] = marks;
    return atMs > first.atMs ? ((finished - first.finished) / (atMs - first.atMs)) * 1000 : 0;
  }
}

/** Adds rates and the time left to snapshots. It lives outside React, which may mount the view many times. */
export class Progress {
  private readonly began = performance.now();
  private readonly overall = new JobRate();
  private readonly perNode: JobRate[] = [];

  constructor(
    private readonly snapshot: () => DistSnapshot,
    private readonly failures: () => string[],
  ) {}

  sample(elapsedMs = performance.now() - this.began): Sample {
    const snapshot = this.snapshot();
    const { nodes, total, totalKnown, finished } = snapshot;
    const rate = this.overall.at(elapsedMs, finished);
    const nodeRates = nodes.map((node, index) => {
      this.perNode[index] ??= new JobRate();
      return this.perNode[index].at(elapsedMs, node.finished);
    });
    const msLeft =
      totalKnown && rate > 0 && finished > snapshot.failed ? ((total - finished) / rate) * 1000 : undefined;
    return { ...snapshot, elapsedMs, rate, nodeRates, msLeft, failures: this.failures() };
  }
}
