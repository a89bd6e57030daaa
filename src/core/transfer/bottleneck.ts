import { cpus } from 'node:os';
import type { Scheduler } from '../files/scheduler.js';
import type { Flow } from './flow.js';
import type { Bottleneck } from './transfer.js';

const JUDGE_EVERY_MS = 1000;
const BUSY = 0.85;

/** Says what holds a copy back, from many looks at where its blocks wait and from how busy the processors are. */
export class BottleneckJudge {
  private verdict?: Bottleneck;
  private votes = new Map<Bottleneck, number>();
  private since?: { at: number; loop: ReturnType<typeof performance.eventLoopUtilization>; machine: MachineTime };

  constructor(private readonly flow: Flow) {}

  look(schedulers: Scheduler[], smallFiles: boolean): Bottleneck | undefined {
    const seen = this.waitingPlace(schedulers, smallFiles);
    this.votes.set(seen, (this.votes.get(seen) ?? 0) + 1);
    const { since } = this;
    if (since && performance.now() - since.at < JUDGE_EVERY_MS) return this.verdict;
    this.since = { at: performance.now(), loop: performance.eventLoopUtilization(), machine: machineTime() };
    if (!since) return undefined;
    const [[mostSeen] = [seen]] = [...this.votes].sort((a, b) => b[1] - a[1]);
    this.votes = new Map();
    const idle = (this.since.machine.idle - since.machine.idle) / (this.since.machine.all - since.machine.all);
    const loopBusy = performance.eventLoopUtilization(since.loop).utilization;
    // The machine counts too, when we are a fair part of its load: the system's ssh or the server may run on it.
    const busy = loopBusy > BUSY || (loopBusy > BUSY / 2 && 1 - idle > BUSY);
    this.verdict = busy && mostSeen !== 'rate-limit' ? 'cpu' : mostSeen;
    return this.verdict;
  }

  private waitingPlace(schedulers: Scheduler[], smallFiles: boolean): Bottleneck {
    if (this.flow.throttling) return 'rate-limit';
    const saturated = schedulers.find((scheduler) => scheduler.saturated);
    if (saturated) return saturated.windowLimited ? 'window' : 'link';
    if (schedulers.length > 0 && this.flow.memory.waiting === 0) return smallFiles ? 'round-trips' : 'link';
    return 'disk';
  }
}

interface MachineTime {
  idle: number;
  all: number;
}

function machineTime(): MachineTime {
  const total = { idle: 0, all: 0 };
  for (const { times } of cpus()) {
    total.idle += times.idle;
    total.all += times.idle + times.user + times.nice + times.sys + times.irq;
  }
  return total;
}
