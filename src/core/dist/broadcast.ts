import type { Readable } from 'node:stream';
import { abortable } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { MiB } from '../base/bytes.js';
import { ConnectionLostError } from '../base/errors.js';
import { shellQuote } from '../base/text.js';
import type { DistSnapshot } from './distribution.js';
import { toNodeError } from './errors.js';
import type { JobOptions } from './executor.js';
import type { NodeSnapshot } from './lane.js';
import { describeStatus, explainEnd, LOGINS_AT_ONCE, type Machine, type Shell } from './machine.js';
import { timedOut } from './protocol.js';
import { enter, FIND_SETSID, newMark, READ_LOAD, STOP_TREES } from './scripts.js';
import { Splitter } from './splitter.js';

const LONGEST_LINE = MiB;

export interface BroadcastOptions extends Pick<JobOptions, 'workdir' | 'timeoutMs'> {
  /** How many nodes run the command at a time. By default all. */
  atOnce?: number;
  signal?: AbortSignal;
  /** Gets whole lines, without their line breaks. No more come from that stream until a returned promise resolves. */
  onLines(node: string, stream: 'stdout' | 'stderr', lines: Buffer[]): Promise<unknown> | undefined;
  onEnd?(end: NodeEnd): void;
}

export interface NodeEnd {
  node: string;
  /** On a node that is "unreachable" the command did not begin; on one that is "lost" it may have. */
  outcome: 'ok' | 'failed' | 'unreachable' | 'lost';
  status?: number;
  reason?: string;
  hint?: string;
  ms: number;
}

/** Runs one command once on every machine, whatever happens on the others. */
export class Broadcast {
  private readonly nodes: NodeSnapshot[];
  private readonly logins = new Budget(() => LOGINS_AT_ONCE);

  constructor(
    private readonly machines: Machine[],
    private readonly command: string,
    private readonly options: BroadcastOptions,
  ) {
    this.nodes = machines.map(({ name }) => ({ name, state: 'waiting', slots: 1, running: 0, finished: 0, failed: 0 }));
  }

  snapshot(): DistSnapshot {
    const { nodes } = this;
    const sum = (key: 'finished' | 'failed'): number => nodes.reduce((total, node) => total + node[key], 0);
    return { nodes, total: nodes.length, totalKnown: true, finished: sum('finished'), failed: sum('failed') };
  }

  /** Rejects only when interrupted. */
  run(): Promise<NodeEnd[]> {
    const { atOnce = Infinity, onEnd } = this.options;
    const turns = new Budget(() => atOnce);
    return Promise.all(
      this.machines.map((machine, index) =>
        turns.run(async () => {
          const node = this.nodes[index] as NodeSnapshot;
          const began = performance.now();
          const end = { node: node.name, ...(await this.runOn(machine, node)), ms: performance.now() - began };
          const state = end.outcome === 'ok' ? 'done' : 'failed';
          Object.assign(node, { state, note: end.reason, running: 0, finished: 1, failed: Number(state === 'failed') });
          onEnd?.(end);
          return end;
        }),
      ),
    );
  }

  private async runOn(machine: Machine, node: NodeSnapshot): Promise<Omit<NodeEnd, 'node' | 'ms'>> {
    const { signal, timeoutMs, workdir } = this.options;
    const mark = newMark();
    let shell: Shell | undefined;
    let timer: NodeJS.Timeout | undefined;
    try {
      shell = await this.logins.run(() => {
        signal?.throwIfAborted();
        node.state = 'connecting';
        return machine.openShell(runScript(this.command, workdir, mark.format), signal);
      });
      const { stdout, stderr, ended } = shell;
      const complaint = explainEnd(node.name, shell);
      this.relay(stderr, mark.text, 'stderr', node);
      this.relay(stdout, mark.text, 'stdout', node);
      const late = new Promise<undefined>((resolve) => {
        if (timeoutMs !== undefined) timer = setTimeout(() => resolve(undefined), timeoutMs);
      });
      const status = await abortable(Promise.race([ended, late]), signal);
      if (!status) return { outcome: 'failed', reason: timedOut(timeoutMs ?? 0) };
      if (node.state !== 'up') return { outcome: 'failed', reason: (await complaint).reason };
      if (status.code === 0) return { outcome: 'ok', status: 0 };
      return { outcome: 'failed', status: status.code, reason: describeStatus(status) };
    } catch (error) {
      signal?.throwIfAborted();
      const { reason, hint } = toNodeError(node.name, error);
      return { outcome: shell || error instanceof ConnectionLostError ? 'lost' : 'unreachable', reason, hint };
    } finally {
      clearTimeout(timer);
      shell?.close();
    }
  }

  /** What comes before the line with the mark is the login's, not the command's. */
  private relay(source: Readable, mark: string, stream: 'stdout' | 'stderr', node: NodeSnapshot): void {
    const lines: Buffer[] = [];
    let begun = false;
    const splitter = new Splitter('\n', LONGEST_LINE, (line) => {
      if (begun) lines.push(line);
      else if (line.includes(mark)) {
        begun = true;
        const load = Number.parseFloat(line.subarray(line.indexOf(mark) + mark.length).toString());
        Object.assign(node, { state: 'up', running: 1, load: Number.isFinite(load) ? load : undefined });
      }
    });
    const pass = (): void => {
      const taken = lines.length > 0 ? this.options.onLines(node.name, stream, lines.splice(0)) : undefined;
      if (!taken) return;
      source.pause();
      void taken.then(() => source.resume());
    };
    source.on('data', (piece: Buffer) => {
      splitter.push(piece);
      pass();
    });
    source.prependListener('end', () => {
      splitter.end();
      pass();
    });
  }
}

/**
 * The shell's own input stays open and silent, so its end means that tsh is gone, and the command is stopped.
 * sshd closes that input when the shell exits, so the shell must last as long as anything holds the output: hence cat.
 * Groups redirect with exec, since a shell otherwise keeps a copy of the pipe, which the watcher would hold open.
 */
function runScript(command: string, workdir: string | undefined, mark: string): string {
  return `${enter(workdir)}
${STOP_TREES}
${FIND_SETSID}
${READ_LOAD}
printf '${mark}%s\\n' "$load"; printf '${mark}%s\\n' "$load" >&2
exec 3<&0 4>&1
ended=$(exec 5>&1; { exec 6>&1; {
  $apart sh -c ${shellQuote(command)} </dev/null 2>&1 >&6 3<&- 4>&- 5>&- 6>&- &
  job=$!
  exec >/dev/null 2>&1 4>&- 6>&-
  (exec 5>&-; read -r _ <&3; trap '' HUP TERM; stop_trees $job) &
  wait $job; echo $! $? >&5
} | cat >&2; } | cat >&4)
kill \${ended% *} 2>/dev/null
exit \${ended#* }`;
}
