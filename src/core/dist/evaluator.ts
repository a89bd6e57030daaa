import { type Deferred, deferred } from '../base/async.js';
import { UsageError } from '../base/errors.js';
import { JobError, NodeError, toNodeError } from './errors.js';
import type { Outcome } from './executor.js';
import { type CallOptions, toScript } from './forms.js';
import { executorOf, type MachineNode } from './nodes.js';

/** One process on a node, in which what an evaluation declares is there for the next. */
export interface Evaluator {
  /** Evaluates source, or calls a function with `args`. Calls run one at a time, in order. */
  eval<A extends unknown[], R = unknown>(code: string | ((...args: A) => R), args?: A): Promise<Awaited<R>>;
  /** Stops what is running, and logs out. */
  close(): Promise<void>;
}

/** Once the node or the process is lost, so is the state, and every later call rejects with a NodeError. */
export async function openEvaluator(node: MachineNode, options: Omit<CallOptions, 'retries'> = {}): Promise<Evaluator> {
  const { name } = node;
  const { signal, onPrint } = options;
  if (!('status' in node)) throw new UsageError('state can be kept only on one machine');
  const waiting = new Map<number, Deferred<Outcome>>();
  let lastSeq = 0;
  let gone: unknown;

  const worker = await executorOf(node).start(
    { task: { kind: 'script', keepState: true } },
    {
      ended(seq, outcome) {
        waiting.get(seq)?.resolve(outcome);
        waiting.delete(seq);
        if (outcome.failure?.endedProcess)
          void end(new NodeError(name, `its state is lost: ${outcome.failure.reason}`));
      },
      returned: () => {},
      printed: (line) => onPrint?.(line, name),
      lost: (error) => void end(toNodeError(name, error)),
    },
    signal,
  );

  const interrupt = (): void => void end(signal?.reason);
  signal?.addEventListener('abort', interrupt);

  function end(error: unknown): Promise<void> {
    gone ??= error;
    signal?.removeEventListener('abort', interrupt);
    for (const call of waiting.values()) call.reject(gone);
    waiting.clear();
    return worker.close();
  }

  return {
    async eval(code, args) {
      if (gone) throw gone;
      const job = { seq: ++lastSeq, item: toScript(code, args ?? []), size: 0 };
      const call = deferred<Outcome>();
      waiting.set(job.seq, call);
      worker.submit([job]);
      const { value, failure } = await call.promise;
      if (failure) throw new JobError(job, name, failure);
      return value as never;
    },
    close: () => end(new NodeError(name, 'the evaluator is closed')),
  };
}
