import { abortable } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { KiB } from '../base/bytes.js';
import { Tail } from '../base/tail.js';
import { printable } from '../base/text.js';
import { type NodeError, toNodeError } from './errors.js';
import { answerInTime, explainEnd, LOGINS_AT_ONCE, type Machine, type Shell } from './machine.js';
import { COUNT_CPUS, findNode, newMark, READ_LOAD } from './scripts.js';

const KEPT_OUTPUT = 64 * KiB;

export interface NodeStatus {
  /** The operating system and the processor: "Linux x86_64". */
  system: string;
  cpus: number;
  /** The load averages over 1, 5 and 15 minutes. */
  load: number[];
  /** Undefined where there is no Node. */
  nodeVersion?: string;
}

export type Finding = [node: string, status: NodeStatus | NodeError];

interface ProbeOptions {
  nodePath?: string;
  signal?: AbortSignal;
}

/** Rejects only when interrupted. */
export async function probeAll(machines: Machine[], options: ProbeOptions): Promise<Finding[]> {
  const logins = new Budget(() => LOGINS_AT_ONCE);
  const find = async (machine: Machine): Promise<Finding> => [
    machine.name,
    await logins.run(() => probe(machine, options)).catch((error: NodeError) => error),
  ];
  return abortable(Promise.all(machines.map(find)), options.signal);
}

/** Needs only sh. Rejects with a NodeError. */
export async function probe(
  machine: Machine,
  { nodePath = machine.nodePath, signal }: ProbeOptions,
): Promise<NodeStatus> {
  const mark = newMark();
  const script = `${READ_LOAD}
printf '${mark.format}%s' "$(uname -sm)" "${COUNT_CPUS}" "$load" "$(${findNode(nodePath)} && "$node" --version)"
exit`;
  let shell: Shell | undefined;
  try {
    shell = await machine.openShell(script, signal);
    const output = new Tail(shell.stdout, KEPT_OUTPUT);
    const complaint = await answerInTime(explainEnd(machine.name, shell), signal);
    const [, system = '', cpus, load = '', version] = output.text.split(mark.text);
    if (version === undefined) throw complaint;
    return {
      system: printable(system),
      cpus: Number(cpus) || 1,
      load: (load.match(/\d+\.\d+/g) ?? []).slice(0, 3).map(Number),
      nodeVersion: /^v\d[\w.-]*/.exec(version)?.[0],
    };
  } catch (error) {
    signal?.throwIfAborted();
    throw toNodeError(machine.name, error);
  } finally {
    shell?.close();
  }
}
