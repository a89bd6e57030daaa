import { abortable, deferred, ignore } from '../base/async.js';
import { toBytes } from '../base/bytes.js';
import { describeCause } from '../base/errors.js';
import { toNodeError } from './errors.js';
import {
  type Executor,
  type Job,
  MOST_SLOTS,
  type Outcome,
  type Worker,
  type WorkerListener,
  type WorkerStatus,
} from './executor.js';
import { Lookahead } from './lookahead.js';
import { answerInTime, explainEnd, type Machine, type Shell } from './machine.js';
import type { Protocol } from './protocol.js';
import { protocolFor } from './protocols.js';
import { COUNT_CPUS } from './scripts.js';

const PING_EVERY_MS = 3000;
const LAST_OUTPUT_MS = 5000;

/** Runs jobs on one machine, through a worker that lives in a single shell there. */
export function machineExecutor(machine: Machine): Executor {
  return {
    name: machine.name,
    async start(work, listener, signal) {
      let shell: Shell | undefined;
      try {
        const protocol = protocolFor({ ...work, nodePath: work.nodePath ?? machine.nodePath });
        shell = await machine.openShell(`slots=${work.slots ?? COUNT_CPUS}\n${protocol.launch}`, signal);
        const worker = new MachineWorker(machine.name, shell, protocol, listener);
        await answerInTime(worker.listen(), signal);
        return worker;
      } catch (error) {
        shell?.close();
        throw toNodeError(machine.name, error);
      }
    },
  };
}

class MachineWorker implements Worker {
  slots = 0;
  private state: 'starting' | 'working' | 'finishing' | 'over' = 'starting';
  private readonly ready = deferred();
  private readonly lookahead = new Lookahead();
  private readonly jobs = new Map<number, Job>();
  private readonly startTimes = new Map<number, number>();
  // A job that is recalled and sent again gets a new ticket, since the worker may still hold the old one.
  private lastTicket = 0;
  private load?: number;
  private askedAt?: number;
  private recalling = false;
  private pinger?: NodeJS.Timeout;

  constructor(
    private readonly name: string,
    private readonly shell: Shell,
    private readonly protocol: Protocol,
    private readonly listener: WorkerListener,
  ) {}

  /** Resolves when the worker is ready. */
  listen(): Promise<void> {
    const read = this.protocol.reader({
      ready: (granted) => this.begin(granted),
      started: (ticket) => this.jobs.has(ticket) && this.startTimes.set(ticket, performance.now()),
      ended: (ticket, outcome) => this.ended(ticket, outcome),
      returned: (tickets) => this.returned(tickets),
      printed: (line) => this.listener.printed(line, this.name),
      pong: (load) => this.answered(load),
    });
    this.shell.stdout.on('data', (piece: Buffer) => {
      try {
        if (this.state !== 'over') read(piece);
      } catch (error) {
        this.fail(error);
      }
    });
    void explainEnd(this.name, this.shell).then((error) => this.fail(error));
    return this.ready.promise;
  }

  get capacity(): number {
    return this.slots + Math.min(this.protocol.mostQueued, this.lookahead.jobs(this.slots));
  }

  status(): WorkerStatus {
    return { running: Math.min(this.slots, this.jobs.size), load: this.load };
  }

  submit(jobs: Job[]): void {
    let text = '';
    for (const job of jobs) {
      const ticket = ++this.lastTicket;
      this.jobs.set(ticket, job);
      try {
        text += this.protocol.job(ticket, job);
      } catch (error) {
        queueMicrotask(() => this.ended(ticket, { size: 0, failure: { reason: describeCause(error) } }));
      }
    }
    this.send(text);
  }

  recall(): void {
    if (this.recalling) return;
    this.recalling = true;
    this.send(this.protocol.recall([...this.jobs.keys()]));
  }

  async close(): Promise<void> {
    if (this.state === 'working' && this.jobs.size === 0 && this.protocol.printsLate) {
      this.send(this.protocol.finish);
      this.state = 'finishing';
      await abortable(this.shell.ended, AbortSignal.timeout(LAST_OUTPUT_MS)).catch(ignore);
    }
    this.end();
  }

  private begin(slots: number): void {
    if (this.state !== 'starting' || !(slots >= 1)) throw new Error('its worker sent something unexpected');
    this.slots = Math.min(slots, MOST_SLOTS);
    this.state = 'working';
    this.send(this.protocol.program);
    this.ping();
    this.pinger = setInterval(() => this.ping(), PING_EVERY_MS).unref();
    this.ready.resolve();
  }

  private ping(): void {
    if (this.askedAt !== undefined) return;
    this.askedAt = performance.now();
    this.send(this.protocol.ping);
  }

  private answered(load: number): void {
    if (this.askedAt !== undefined) this.lookahead.sawRoundTrip(performance.now() - this.askedAt);
    this.askedAt = undefined;
    this.load = Number.isFinite(load) ? load : undefined;
  }

  private ended(ticket: number, outcome: Outcome): void {
    const job = this.jobs.get(ticket);
    if (!job || this.state !== 'working') return;
    this.jobs.delete(ticket);
    const began = this.startTimes.get(ticket);
    if (began !== undefined) outcome.ms = performance.now() - began;
    this.startTimes.delete(ticket);
    if (outcome.ms !== undefined) this.lookahead.sawJob(outcome.ms, job.size + outcome.size);
    this.listener.ended(job.seq, outcome, this.name);
  }

  private returned(tickets: number[]): void {
    this.recalling = false;
    const seqs = tickets.flatMap((ticket) => this.jobs.get(ticket)?.seq ?? []);
    for (const ticket of tickets) this.jobs.delete(ticket);
    if (seqs.length === 0) return;
    this.lookahead.forgetJobs();
    this.listener.returned(seqs);
  }

  private send(text: string): void {
    if (text && this.state === 'working') this.shell.stdin.write(toBytes(text));
  }

  private fail(error: unknown): void {
    const { state } = this;
    this.end();
    if (state === 'starting') this.ready.reject(error);
    if (state === 'working') this.listener.lost(toNodeError(this.name, error));
  }

  private end(): void {
    if (this.state !== 'over') this.shell.close();
    this.state = 'over';
    clearInterval(this.pinger);
  }
}
