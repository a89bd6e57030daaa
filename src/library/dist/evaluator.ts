import { abortable, type Deferred, deferred } from '../../core/base/async.js';
import { UsageError } from '../../core/base/errors.js';
import { JobError, NodeError, toNodeError } from '../../core/dist/errors.js';
import type { Outcome } from '../../core/dist/executor.js';
import { asListener } from '../calls.js';
import * as is from '../checks.js';
import { type DistOptions, ONCE_SHAPE, toScript } from './forms.js';
import { executorOf, type MachineNode } from './nodes.js';

/** One process on a node, in which what an evaluation declares is there for the next. */
export interface Evaluator {
  /** Evaluates source, or calls a function with `args`. Calls run one at a time, in order. An abort ends the evaluator. */
  eval<A extends unknown[], R = unknown>(
    code: string | ((...args: A) => R),
    args?: A,
    options?: { signal?: AbortSignal },
  ): Promise<Awaited<R>>;
  /** Stops what is running, and logs out. */
  close(): Promise<void>;
}

/** `signal` stops only the start. Once the node or the process is lost, every later call rejects with a NodeError. */
export async function openEvaluator(node: MachineNode, options: Omit<DistOptions, 'retries'> = {}): Promise<Evaluator> {
  const executor = executorOf(node);
  const { name } = node;
  const { signal, onPrint } = is.options(ONCE_SHAPE)('options', options);
  if (!('status' in node)) throw new UsageError('state can be kept only on one machine');
  const waiting = new Map<number, Deferred<Outcome>>();
  let lastSeq = 0;
  let gone: unknown;

  signal?.throwIfAborted();
  const starting = executor.start(
    { task: { kind: 'script', keepState: true } },
    {
      ended(seq, outcome) {
        waiting.get(seq)?.resolve(outcome);
        waiting.delete(seq);
        if (outcome.failure?.endedProcess)
          void end(new NodeError(name, `its state is lost: ${outcome.failure.reason}`));
      },
      returned: () => {},
      printed: (line) => asListener(onPrint)(line, name),
      lost: (error) => void end(toNodeError(name, error)),
    },
    signal,
  );
  const worker = await starting.catch((error: unknown) => Promise.reject(signal?.aborted ? signal.reason : error));

  function end(error: unknown): Promise<void> {
    gone ??= error;
    for (const call of waiting.values()) call.reject(gone);
    waiting.clear();
    return worker.close();
  }

  return {
    async eval(code, args, options) {
      const signal = is.onlySignal('options', options)?.signal;
      signal?.throwIfAborted();
      if (gone) throw gone;
      const job = { seq: ++lastSeq, item: toScript(code, args ?? []), size: 0 };
      const call = deferred<Outcome>();
      waiting.set(job.seq, call);
      worker.submit([job]);
      const { value, failure } = await abortable(call.promise, signal).catch((error: unknown) => {
        // Only the end of its process stops a function.
        if (!gone) void end(new NodeError(name, 'its state is lost: a call was aborted'));
        throw error;
      });
      if (failure) throw new JobError(job, name, failure);
      return value as never;
    },
    close: () => end(new NodeError(name, 'the evaluator is closed')),
  };
}
