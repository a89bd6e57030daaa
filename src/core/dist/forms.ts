import { UsageError } from '../base/errors.js';
import { Distribution } from './distribution.js';
import type { Call, Task } from './executor.js';
import { toJobs } from './input.js';
import { type DistNode, executorOf } from './nodes.js';
import { moduleTask } from './tasks.js';

/** A function, which is sent as its source and so sees none of the variables around it; that source; or a file. */
export type Mapper<T, R> = ((item: T) => R) | string | { module: string };

/** JavaScript source, or a function to call with no arguments. */
export type Expression = string | (() => unknown);

export type ValueOf<E> = E extends () => infer R ? Awaited<R> : unknown;

export interface CallOptions {
  signal?: AbortSignal;
  /** Gets each line that the code prints. By default those are dropped. */
  onPrint?(line: string, node: string): void;
  /** With no node up, how many more times each lost one is tried. By default 4. */
  retries?: number;
}

/** The function's value for each item, in order. Rejects with a JobError, or with a NodeError if no node is left. */
export async function distMap<T, R = unknown>(
  nodes: readonly DistNode[],
  mapper: Mapper<T, R>,
  items: Iterable<T> | AsyncIterable<T>,
  options?: CallOptions,
): Promise<Awaited<R>[]> {
  const task: Task =
    typeof mapper === 'object' ? await moduleTask(mapper.module) : { kind: 'function', source: String(mapper) };
  return (await gather(nodes, task, items, options)) as Awaited<R>[];
}

/** Shares the expressions among the nodes, and gives their values in order. */
export async function distribute<const E extends readonly Expression[]>(
  nodes: readonly DistNode[],
  expressions: E,
  options?: CallOptions,
): Promise<{ -readonly [K in keyof E]: ValueOf<E[K]> }> {
  const scripts = expressions.map((expression) => toScript(expression, []));
  return (await gather(nodes, { kind: 'script' }, scripts, options)) as never;
}

/** Evaluates source, or calls a function with `args`, on one node. It is never run twice. */
export async function withSsh<A extends unknown[], R = unknown>(
  node: DistNode,
  code: string | ((...args: A) => R),
  args: A = [] as unknown[] as A,
  options?: Omit<CallOptions, 'retries'>,
): Promise<Awaited<R>> {
  const [value] = await gather([node], { kind: 'script' }, [toScript(code, args)], { ...options, retries: 0 });
  return value as Awaited<R>;
}

export function toScript(code: string | ((...args: never) => unknown), args: unknown[]): string | Call {
  return typeof code === 'string' && args.length === 0 ? code : { source: String(code), args };
}

async function gather(
  nodes: readonly DistNode[],
  task: Task,
  items: Iterable<unknown> | AsyncIterable<unknown>,
  { signal, onPrint, retries }: CallOptions = {},
): Promise<unknown[]> {
  if (nodes.length === 0) throw new UsageError('there is no node to run jobs on');
  const distribution = new Distribution(nodes.map(executorOf), { task }, toJobs(items), {
    signal,
    retries,
    onEvent: (event) => event.type === 'printed' && onPrint?.(event.line, event.node),
  });
  const values: unknown[] = [];
  for await (const results of distribution) for (const { value } of results) values.push(value);
  return values;
}
