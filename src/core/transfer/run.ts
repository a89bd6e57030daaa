import { setMaxListeners } from 'node:events';
import { abortable, ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { ConnectError, InterruptedError, TshError, toError } from '../base/errors.js';
import { stateFolder } from '../base/state-folder.js';
import { quoted } from '../base/text.js';
import type { FileSystem, Place } from '../files/file-system.js';
import type { Tuning } from '../files/link.js';
import { RemoteFileSystem } from '../files/remote.js';
import { GaveUpError } from '../files/retry.js';
import type { Scheduler } from '../files/scheduler.js';
import type { FileError } from '../sftp/errors.js';
import { BottleneckJudge } from './bottleneck.js';
import { Flow } from './flow.js';
import type { CopyOptions } from './options.js';
import { Progress } from './progress.js';
import type { Failure, Phase, Transfer, TransferEvent, TransferStatus, TransferSummary } from './transfer.js';

/** How long a stopped copy may take to tidy up before its connections are closed under it. */
const TIDY_UP_MS = 800;
/** Room for the blocks that a disk or a stream is working on, beyond those on the wire. */
const LOCAL_SLACK = 3 * MiB;

/** One copy's shared state: what its parts report to, and what a view reads and steers. */
export class Run implements Transfer {
  readonly done: Promise<TransferSummary>;
  readonly progress = new Progress();
  readonly flow: Flow;
  readonly signal: AbortSignal;
  /** What a failure of the whole copy leaves behind, for its hint. */
  readonly leftBehind = new Set<() => string | undefined>();

  private readonly stopping = new AbortController();
  private readonly startedAt = performance.now();
  private readonly listeners = new Set<(event: TransferEvent) => void>();
  readonly failures: Failure[] = [];
  private readonly schedulers: Scheduler[] = [];
  private readonly cleanUps: (() => void)[] = [];
  private readonly warned = new Set<string>();
  private readonly judge: BottleneckJudge;
  private finishedAt?: number;
  private connected = false;

  constructor(
    private readonly labels: { source: string; target: string },
    readonly options: CopyOptions,
    work: (run: Run) => Promise<void>,
  ) {
    this.signal = this.stopping.signal;
    setMaxListeners(0, this.signal);
    this.flow = new Flow(() => this.capacity, options.bytesPerSecond, this.signal);
    this.judge = new BottleneckJudge(this.flow);
    this.done = this.perform(work);
  }

  get stateFolder(): string {
    return this.options.stateFolder ?? stateFolder();
  }

  get roundTripMs(): number {
    return Math.max(0, ...this.schedulers.map((scheduler) => scheduler.leastRoundTripMs));
  }

  /** The bytes that may be under way. */
  get capacity(): number {
    let capacity = LOCAL_SLACK;
    for (const scheduler of this.schedulers) capacity += scheduler.capacity;
    return capacity;
  }

  /** The logins are over, and these are the sides of the copy. */
  begin(sides: Iterable<FileSystem> = []): void {
    this.connected = true;
    for (const side of new Set(sides)) {
      if (!(side instanceof RemoteFileSystem)) continue;
      const demand = (): number => this.bytesToCome(side.scheduler);
      this.schedulers.push(side.scheduler);
      side.scheduler.demands.add(demand);
      this.atEnd(() => side.scheduler.demands.delete(demand));
      this.atEnd(side.pool.subscribe((event) => this.emit(event)));
      if (this.options.tuning) side.scheduler.tune(this.options.tuning);
    }
  }

  /** A large file has been found: connections for it can log in while its target is still being looked at. */
  expectWork(target: FileSystem): void {
    for (const scheduler of this.schedulers)
      scheduler.review(target instanceof RemoteFileSystem && target.scheduler === scheduler);
  }

  atEnd(cleanUp: () => void): void {
    if (this.finishedAt === undefined) this.cleanUps.push(cleanUp);
    else cleanUp();
  }

  emit(event: TransferEvent): void {
    if (this.finishedAt === undefined) for (const listener of this.listeners) listener(event);
  }

  copied(source: string, target: string, size: number, outcome: 'copied' | 'resumed' = 'copied'): void {
    this.progress.filesCopied++;
    this.emit({ type: 'file', source, target, size, outcome });
  }

  /** Warnings with the same `kind` are given once. */
  warn(text: string, kind = text): void {
    if (!this.warned.has(kind)) this.emit({ type: 'warning', text });
    this.warned.add(kind);
  }

  warnAttributesRefused({ files, path }: Place, { reason }: FileError): void {
    this.warn(`${quoted(files.label(path))} did not take its mode or times: ${reason}`, 'attributes');
  }

  /** One path failed. The copy goes on, unless the cause is one that all the rest would meet too. */
  fail(path: string, thrown: unknown): void {
    const error = toError(thrown);
    if (error instanceof GaveUpError || error instanceof ConnectError) this.stopping.abort(error);
    if (this.signal.aborted) return;
    this.failures.push({ path, error });
    this.emit({ type: 'failure', path, error });
  }

  subscribe(listener: (event: TransferEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  tune(tuning: Tuning): void {
    for (const scheduler of this.schedulers) scheduler.tune(tuning);
  }

  setPaused(paused: boolean): void {
    this.flow.paused = paused;
  }

  cancel(): void {
    this.stopping.abort(new InterruptedError());
  }

  status(): TransferStatus {
    const { progress } = this;
    const links = this.schedulers.map((scheduler) => scheduler.status());
    const link = links.find(({ reconnect }) => reconnect) ?? links.sort((a, b) => b.rttMs - a.rttMs)[0];
    const phase = this.phase(link?.reconnect !== undefined);
    return {
      phase,
      ...this.labels,
      elapsedMs: (this.finishedAt ?? performance.now()) - this.startedAt,
      counting: progress.counting > 0,
      bytesTotal: progress.bytesTotal,
      bytesDone: progress.bytesDone,
      bytesSent: progress.bytesSent,
      filesTotal: Math.max(progress.filesTotal, progress.filesCopied + progress.filesSkipped + this.failures.length),
      filesDone: progress.filesCopied + progress.filesSkipped + this.failures.length,
      filesFailed: this.failures.length,
      active: progress.active(),
      link,
      bottleneck: phase === 'copying' ? this.judge.look(this.schedulers, progress.filesActive > 16) : undefined,
    };
  }

  /** What more connections could help with. */
  private bytesToCome({ saturated }: Scheduler): number {
    if (this.options.dryRun || (this.options.bytesPerSecond && !saturated)) return 0;
    const { bytesTotal, bytesDone, bytesSent, counting } = this.progress;
    // A stream is likely to go on for as long again.
    return bytesTotal - bytesDone || (counting > 0 ? bytesSent : 0);
  }

  private phase(reconnecting: boolean): Phase {
    if (this.finishedAt !== undefined) return 'finished';
    if (!this.connected) return 'connecting';
    if (this.flow.paused) return 'paused';
    if (reconnecting) return 'reconnecting';
    return this.progress.verifying > 0 && this.progress.verifying >= this.progress.filesActive
      ? 'verifying'
      : 'copying';
  }

  private async perform(work: (run: Run) => Promise<void>): Promise<TransferSummary> {
    const working = Promise.resolve().then(() => {
      this.options.signal?.throwIfAborted();
      return work(this);
    });
    try {
      await abortable(abortable(working, this.signal), this.options.signal);
      this.signal.throwIfAborted();
    } catch (error) {
      const left = [...this.leftBehind].flatMap((describe) => describe() ?? []);
      this.stopping.abort(error);
      await abortable(working, AbortSignal.timeout(TIDY_UP_MS)).catch(ignore);
      if (error instanceof TshError && left.length > 0)
        error.hint = [error.hint ?? [], left.slice(0, 5)].flat().join('\n');
      throw error;
    } finally {
      this.finishedAt = performance.now();
      for (const cleanUp of this.cleanUps.reverse()) cleanUp();
    }
    const { filesCopied, filesSkipped, bytesTotal, bytesSent } = this.progress;
    return {
      filesCopied,
      filesSkipped,
      bytesTotal,
      bytesSent,
      elapsedMs: this.finishedAt - this.startedAt,
      failures: this.failures,
    };
  }
}
