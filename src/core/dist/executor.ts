export const MOST_SLOTS = 1024;
/** A little under what a timer can hold. */
export const LONGEST_TIMEOUT_MS = 24 * 86_400_000;

/** What is done to each item. */
export type Task =
  /** A command for sh, with {} where the item goes. */
  | { kind: 'shell'; command: string }
  /** The source of a function. */
  | { kind: 'function'; source: string }
  /** An ES module whose default export is the function. `locate` turns a stack frame in it into one in the source. */
  | { kind: 'module'; code: string; locate?(frame: string): string }
  /** Each item is source to evaluate, or a Call. With `keepState`, what one declares is there for the next. */
  | { kind: 'script'; keepState?: boolean };

/** The source of a function, and what to call it with. */
export interface Call {
  source: string;
  args: unknown[];
}

/** Where and how jobs run on a node. */
export interface JobOptions {
  /** The folder that jobs run in. By default the home folder, and on this machine the current one. */
  workdir?: string;
  /** The Node program on the nodes. By default `node`, and on this machine the one that is running. */
  nodePath?: string;
  /** A job that runs for longer is stopped, and fails. */
  timeoutMs?: number;
  /** How many jobs a node runs at once. By default, as many as it has CPUs. */
  slots?: number;
  /** @internal Errors name these options, and not the command's flags. */
  fromProgram?: boolean;
}

export interface Work extends JobOptions {
  task: Task;
}

export interface Job {
  /** The item's place in the input, from 1. */
  readonly seq: number;
  readonly item: unknown;
  /** About how many bytes the item takes. */
  readonly size: number;
}

export interface Failure {
  /** A few words: "exit status 2", "TypeError: x is not a function". */
  reason: string;
  /** The remote stack, or the end of what the job wrote to stderr. */
  detail?: string;
  /** What a function threw. */
  thrown?: unknown;
  /** The process that ran the function is gone, and its state with it. */
  endedProcess?: boolean;
}

export interface Outcome {
  /** How long the job ran, where that is known. */
  ms?: number;
  /** About how many bytes the result takes. */
  size: number;
  value?: unknown;
  stdout?: Buffer;
  stderr?: Buffer;
  failure?: Failure;
}

/** What a worker reports: never from inside one of its own methods, and nothing after lost(). */
export interface WorkerListener {
  /** `node` is the machine that ran the job. */
  ended(seq: number, outcome: Outcome, node: string): void;
  /** These jobs have no result, and are the worker's no longer. */
  returned(seqs: number[]): void;
  /** A line that a function printed. */
  printed(line: string, node: string): void;
  lost(error: Error): void;
}

export interface WorkerStatus {
  running: number;
  /** The load average over a minute. */
  load?: number;
  note?: string;
}

/** An executor at work on one task. */
export interface Worker {
  /** How many jobs it can start at once. */
  readonly slots: number;
  /** How many jobs it should hold, running and queued, so that it never waits for the next. */
  readonly capacity: number;
  status(): WorkerStatus;
  submit(jobs: Job[]): void;
  /** Asks for the jobs that have not begun, which come back through returned(). */
  recall(): void;
  /** Stops whatever still runs and leaves no process or file behind. Never rejects. */
  close(): Promise<void>;
}

/** Something that runs jobs: a node over SSH, this machine, or a Slurm cluster. */
export interface Executor {
  readonly name: string;
  /** Rejects with a NodeError. `signal` stops the start, and has no effect afterwards. */
  start(work: Work, listener: WorkerListener, signal?: AbortSignal): Promise<Worker>;
}
