import { UsageError } from '../base/errors.js';
import type { LoginOptions } from '../ssh/host.js';
import { machineNamed } from './destinations.js';
import { type Executor, type JobOptions, LONGEST_TIMEOUT_MS, MOST_SLOTS, type Task } from './executor.js';
import { expandHosts, HERE } from './hosts.js';
import { machineExecutor } from './machine-executor.js';
import { type NodeStatus, probe } from './probe.js';
import { type SlurmOptions, slurmExecutor } from './slurm/executor.js';

/** Somewhere that jobs can run. It holds no connection: each call logs in, and logs out when it is done. */
export interface DistNode {
  readonly name: string;
}

/** A node that is one machine. */
export interface MachineNode extends DistNode {
  /** Its system, CPUs, load and Node version. Rejects with a NodeError. */
  status(options?: { signal?: AbortSignal }): Promise<NodeStatus>;
}

export interface NodeOptions extends LoginOptions, JobOptions {}

const executors = new WeakMap<DistNode, Executor>();

/** `destination` is as ssh takes it, perhaps with :PORT, or ":" for this machine. */
export function makeNode(destination: string, options: NodeOptions = {}): MachineNode {
  const machine = machineNamed(destination, options);
  const status: MachineNode['status'] = ({ signal } = {}) => probe(machine, { nodePath: options.nodePath, signal });
  return register({ name: destination, status }, machineExecutor(machine), options);
}

/** `list` is as -H takes it: "a,b,web[01-20]". */
export function makeNodes(list: string | readonly string[], options: NodeOptions = {}): MachineNode[] {
  return [...new Set(expandHosts([list].flat().join()))].map((name) => makeNode(name, options));
}

/** A Slurm cluster, submitted to from this machine or from the login node `via`. */
export function makeSlurmNode(options: NodeOptions & SlurmOptions & { via?: string } = {}): DistNode {
  const executor = slurmExecutor(machineNamed(options.via ?? HERE, options), options);
  return register({ name: executor.name }, executor, options);
}

function register<N extends DistNode>(node: N, executor: Executor, options: JobOptions & SlurmOptions): N {
  const { workdir, nodePath, timeoutMs, slots, batch } = options;
  checkRange('slots', slots, MOST_SLOTS);
  checkRange('timeoutMs', timeoutMs, LONGEST_TIMEOUT_MS);
  checkRange('batch', batch, Number.MAX_SAFE_INTEGER);
  const start: Executor['start'] = ({ task }, ...rest) =>
    executor.start({ task, workdir, nodePath, timeoutMs, slots, ...(keepsState(task) && { slots: 1 }) }, ...rest);
  executors.set(node, { name: executor.name, start });
  return node;
}

const keepsState = (task: Task): boolean => task.kind === 'script' && task.keepState === true;

function checkRange(name: string, value: number | undefined, most: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= 1 && value <= most)) return;
  throw new UsageError(`${name} takes a whole number from 1 to ${most}, not ${value}`);
}

export function executorOf(node: DistNode): Executor {
  const executor = executors.get(node);
  if (!executor) throw new UsageError('a node must come from makeNode, makeNodes or makeSlurmNode');
  return executor;
}
