import { printable } from '../../../base/text.js';

const STEPS = [
  'name resolution',
  'connection',
  'SSL negotiation',
  'pretransfer',
  'first byte received',
  'data transfer',
  'redirection time',
] as const;

export type Step = (typeof STEPS)[number];

export interface TraceIds {
  connection?: number;
  transfer?: number;
}

/** What `-D curl.verbose`, `curl.verbose.ids` and `curl.times` show. */
export class Trace {
  private readonly seconds = new Map<Step, number>();
  private readonly counts = { connection: 0, transfer: 0 };

  constructor(
    private readonly print: (line: string) => void,
    private readonly flags: { verbose: boolean; ids: boolean; times: boolean },
  ) {}

  get verbose(): boolean {
    return this.flags.verbose;
  }

  nextId(kind: keyof TraceIds): number {
    return this.counts[kind]++;
  }

  say(text: string, { connection, transfer }: TraceIds = {}): void {
    if (!this.verbose) return;
    this.print(`${this.flags.ids ? `conn ${connection ?? '-'} xfer ${transfer ?? '-'}: ` : ''}${printable(text)}`);
  }

  /** Adds the time since `began`, a reading of performance.now(). */
  add(step: Step, began: number): void {
    this.seconds.set(step, (this.seconds.get(step) ?? 0) + (performance.now() - began) / 1000);
  }

  async timed<T>(step: Step, work: Promise<T>): Promise<T> {
    const began = performance.now();
    try {
      return await work;
    } finally {
      this.add(step, began);
    }
  }

  printTimes(): void {
    if (!this.flags.times) return;
    this.print('times (-D curl.times=1):');
    for (const step of STEPS)
      this.print(`${step.padEnd(30)}: ${(this.seconds.get(step) ?? 0).toFixed(6).padStart(11)} s`);
  }
}
