import { UsageError } from '../../core/base/errors.js';
import { machineNamed } from '../../core/dist/destinations.js';
import { type Executor, type JobOptions, LONGEST_TIMEOUT_MS, MOST_SLOTS, type Task } from '../../core/dist/executor.js';
import { expandHosts, HERE } from '../../core/dist/hosts.js';
import { machineExecutor } from '../../core/dist/machine-executor.js';
import { type NodeStatus, probe } from '../../core/dist/probe.js';
import { type SlurmOptions, slurmExecutor } from '../../core/dist/slurm/executor.js';
import type { LoginOptions } from '../../core/ssh/host.js';
import * as is from '../checks.js';
import { forCore, isLogin } from '../login.js';

/** Somewhere that jobs can run. It holds no connection: each call logs in, and logs out when it is done. */
export interface DistNode {
  readonly name: string;
}

/** A node that is one machine. */
export interface MachineNode extends DistNode {
  /** Its system, CPUs, load and Node version. Rejects with a NodeError. */
  status(options?: { signal?: AbortSignal }): Promise<NodeStatus>;
}

export interface NodeOptions extends JobOptions {
  login?: LoginOptions;
}

interface SlurmNodeOptions extends NodeOptions, SlurmOptions {
  /** The login node to submit from. By default this machine. */
  via?: string;
}

const NODE_SHAPE: is.Shape<Omit<NodeOptions, 'fromProgram'>> = {
  workdir: is.text,
  nodePath: is.text,
  timeoutMs: is.whole(1, LONGEST_TIMEOUT_MS),
  slots: is.whole(1, MOST_SLOTS),
  login: isLogin,
};
const isSlurmOptions = is.options<Omit<SlurmNodeOptions, 'fromProgram'>>({
  ...NODE_SHAPE,
  via: is.text,
  sbatch: is.text,
  spool: is.text,
  batch: is.whole(1),
});

const executors = new WeakMap<DistNode, Executor>();

/** `destination` is as ssh takes it, perhaps with :PORT, or ":" for this machine. */
export function makeNode(destination: string, options: NodeOptions = {}): MachineNode {
  const { login, nodePath } = is.options(NODE_SHAPE)('options', options);
  const machine = machineNamed(is.text('destination', destination), forCore(login));
  const status: MachineNode['status'] = async (options) =>
    probe(machine, { nodePath, signal: is.onlySignal('options', options)?.signal });
  return register({ name: destination, status }, machineExecutor(machine), options);
}

/** `list` has commas or ranges: "a,b,web[01-20]". */
export function makeNodes(list: string | readonly string[], options: NodeOptions = {}): MachineNode[] {
  const names = expandHosts(is.listOf(is.text)('list', [list].flat()).join());
  return [...new Set(names)].map((name) => makeNode(name, options));
}

/** A Slurm cluster. */
export function makeSlurmNode(options: SlurmNodeOptions = {}): DistNode {
  const { via = HERE, login } = isSlurmOptions('options', options);
  const executor = slurmExecutor(machineNamed(via, forCore(login)), { ...options, fromProgram: true });
  return register({ name: executor.name }, executor, options);
}

function register<N extends DistNode>(node: N, executor: Executor, options: JobOptions): N {
  const { workdir, nodePath, timeoutMs, slots } = options;
  const settings = { workdir, nodePath, timeoutMs, fromProgram: true };
  const start: Executor['start'] = ({ task }, ...rest) =>
    executor.start({ ...settings, task, slots: keepsState(task) ? 1 : slots }, ...rest);
  executors.set(node, { name: executor.name, start });
  return node;
}

const keepsState = (task: Task): boolean => task.kind === 'script' && task.keepState === true;

/** @internal */
export function executorOf(node: DistNode): Executor {
  const executor = executors.get(node);
  if (!executor) throw new UsageError('a node must come from makeNode, makeNodes or makeSlurmNode');
  return executor;
}
