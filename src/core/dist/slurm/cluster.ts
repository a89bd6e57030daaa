import { abortable } from '../../base/async.js';
import { printable, shellQuote } from '../../base/text.js';
import { NodeError } from '../errors.js';
import { HERE } from '../hosts.js';
import type { Machine } from '../machine.js';
import type { Protocol } from '../protocol.js';
import { pathWord, unfit } from '../scripts.js';
import { Console, type Reply } from './console.js';

export const SLURM = 'slurm';

export interface ClusterOptions {
  /** More arguments for sbatch, as sh would read them. */
  sbatch?: string;
  /** A folder that the compute nodes share with the submitting one. By default the folder that tsh submits from. */
  spool?: string;
  /** @internal Errors name these options, and not the command's flags. */
  fromProgram?: boolean;
}

export interface TaskState {
  state: string;
  node: string;
  reason: string;
}

/** Slurm's commands, and the files through which tasks get their items and leave their results. */
export class Cluster {
  mostTasks = 0;
  cpus = 0;

  /** However the shell ends, by tsh's wish or not, it cancels the arrays and removes the files. */
  static async open(machine: Machine, options: ClusterOptions, signal?: AbortSignal): Promise<Cluster> {
    const { spool = '.', sbatch = '' } = options;
    const dashes = options.fromProgram ? '' : '--';
    const where = machine.name === HERE ? `this machine; name a login node with ${dashes}via` : machine.name;
    const setUp = `command -v sbatch >/dev/null || ${unfit(`there is no sbatch on ${where}`)}
spool=$(CDPATH= cd -- ${pathWord(spool)} && mktemp -d "$PWD/.tsh-slurm.XXXXXXXX") ||
  ${unfit(`cannot make a folder in "${spool}"; name a shared one with ${dashes}spool`)}
unset $(env | sed -n 's/^\\(SQUEUE_[A-Z_]*\\)=.*/\\1/p; s/^\\(SCANCEL_[A-Z_]*\\)=.*/\\1/p') SBATCH_WAIT
arrays=
trap 'trap "" HUP INT PIPE TERM; { [ -z "$arrays" ] || scancel $arrays; rm -rf "$spool"; } >/dev/null 2>&1' EXIT
trap exit HUP INT PIPE TERM`;
    const cluster = new Cluster(await Console.open(SLURM, machine, setUp, signal), sbatch);
    try {
      await abortable(cluster.readLimits(), signal);
      return cluster;
    } catch (error) {
      await cluster.console.close();
      throw error;
    }
  }

  private constructor(
    readonly console: Console,
    private readonly sbatchArguments: string,
  ) {}

  /** Writes the batch script. A JavaScript worker replaces the subshell; a shell worker goes on to read its jobs. */
  async install({ launch, program }: Protocol, slots: number | undefined): Promise<void> {
    const script = `#!/bin/sh
task=$1/$(($2 + SLURM_ARRAY_TASK_ID))
slots=${slots ?? `\${SLURM_CPUS_PER_TASK:-1}`}
exec 2>"$task.log"
cat "$1/program" "$task.in" | {
${launch}
. "$task.in"
} >"$task.out"
`;
    await Promise.all([this.write('batch', script), this.write('program', program)]);
  }

  async write(name: string, text: string): Promise<void> {
    const reply = await this.console.ask(`printf %s ${shellQuote(text)} >"$spool/${name}"`);
    if (!reply.ok) throw refusal(reply);
  }

  /** Empty if there is no such file. */
  async read(name: string): Promise<Buffer> {
    return (await this.console.ask(`cat "$spool/${name}" 2>/dev/null`)).output;
  }

  async remove(tasks: number[]): Promise<void> {
    await this.console.ask(`for task in ${tasks.join(' ')}; do rm -f "$spool/$task".*; done`);
  }

  /** Submits the tasks numbered from `first`. Returns the array's id, or undefined if a limit on jobs is in the way. */
  async submit(first: number, count: number): Promise<string | undefined> {
    const ours = `--parsable --array=0-${count - 1} --output=/dev/null "$spool/batch" "$spool" ${first}`;
    const command = `sbatch --job-name=tsh --requeue ${this.sbatchArguments} ${ours}`;
    // With --clusters the id comes as "ID;CLUSTER", and squeue and scancel must ask that cluster.
    const reply = await this.console.ask(`id=$(eval ${shellQuote(command)}) && arrays="$arrays \${id%%;*}" &&
case $id in *\\;*) export SLURM_CLUSTERS="\${id#*;}" ;; esac && echo "array \${id%%;*}"`);
    const id = /^array (\d+)$/m.exec(reply.output.toString())?.[1];
    if (id || /MaxSubmitJob/.test(reply.output.toString())) return id;
    throw refusal(reply);
  }

  /** The tasks that Slurm still knows, by "ARRAY_INDEX". Undefined if the controller did not answer. */
  async states(arrays: string[]): Promise<Map<string, TaskState> | undefined> {
    const { ok, output } = await this.console.ask(
      `arrays='${arrays.join(' ')}'; squeue -ahr -t all -j ${arrays.join()} -o '%F_%K|%T|%N|%r'`,
    );
    if (!ok && !output.includes('Invalid job id')) return undefined;
    const rows = output.toString().matchAll(/^(\d+_[\dN/A]+)\|(\w+)\|(.*)\|(.*)$/gm);
    return new Map(
      Array.from(rows, ([, id = '', state = '', node = '', reason = '']) => [id, { state, node, reason }]),
    );
  }

  private async readLimits(): Promise<void> {
    const reply = await this.console.ask('scontrol show config && sinfo -h -o cpus=%C');
    if (!reply.ok) throw refusal(reply);
    const number = (pattern: RegExp, otherwise: number): number =>
      Number(pattern.exec(reply.output.toString())?.[1] ?? otherwise);
    this.mostTasks = Math.min(number(/^MaxArraySize\s*=\s*(\d+)/m, 1001), number(/max_array_tasks=(\d+)/, Infinity));
    this.cpus = number(/^cpus=.*\/(\d+)$/m, 1);
    if (this.mostTasks === 0) throw new NodeError(SLURM, 'the cluster allows no job arrays', { permanent: true });
  }
}

function refusal({ output }: Reply): NodeError {
  const lines = output.toString().trim().split('\n').slice(-3);
  const passing = /timed out|Unable to contact|temporarily/i.test(lines.join());
  return new NodeError(SLURM, printable(lines.join('; ')) || 'sbatch gave no job id', { permanent: !passing });
}
