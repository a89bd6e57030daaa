import { UsageError } from '../../core/base/errors.js';
import { Distribution } from '../../core/dist/distribution.js';
import type { Call, Task } from '../../core/dist/executor.js';
import { toJobs } from '../../core/dist/input.js';
import { moduleTask } from '../../core/dist/tasks.js';
import { stoppedBy } from '../calls.js';
import * as is from '../checks.js';
import { type DistNode, executorOf } from './nodes.js';

/** A function, which is sent as its source and so sees none of the variables around it; that source; or a file. */
export type Mapper<T, R> = ((item: T) => R) | string | { module: string };

/** JavaScript source, or a function to call with no arguments. */
export type Expression = string | (() => unknown);

export type ValueOf<E> = E extends () => infer R ? Awaited<R> : unknown;

export interface DistOptions {
  signal?: AbortSignal;
  /** Gets each line that the code prints. By default those are dropped. What this throws stops the call. */
  onPrint?(line: string, node: string): void;
  /** With no node up, how many more times each lost one is tried. By default 4. */
  retries?: number;
}

/** @internal */
export const ONCE_SHAPE: is.Shape<Omit<DistOptions, 'retries'>> = { signal: is.signal, onPrint: is.callback };
const isOptions = is.options<DistOptions>({ ...ONCE_SHAPE, retries: is.count });
const isItems = is.that(
  'a list, or something else to iterate over',
  (value) => typeof value === 'object' && (Symbol.iterator in Object(value) || Symbol.asyncIterator in Object(value)),
);

/** The function's value for each item, in order. Rejects with a JobError, or with a NodeError if no node is left. */
export async function distMap<T, R = unknown>(
  nodes: readonly DistNode[],
  mapper: Mapper<T, R>,
  items: Iterable<T> | AsyncIterable<T>,
  options?: DistOptions,
): Promise<Awaited<R>[]> {
  const task: Task =
    typeof mapper === 'object'
      ? await moduleTask(is.options({ module: is.text }, 'module')('mapper', mapper).module)
      : { kind: 'function', source: sourceOf('mapper', mapper) };
  return (await gather(nodes, task, isItems('items', items), options)) as Awaited<R>[];
}

/** Shares the expressions among the nodes, and gives their values in order. */
export async function distribute<const E extends readonly Expression[]>(
  nodes: readonly DistNode[],
  expressions: E,
  options?: DistOptions,
): Promise<{ -readonly [K in keyof E]: ValueOf<E[K]> }> {
  const scripts = is.list('expressions', expressions).map((expression) => toScript(expression, []));
  return (await gather(nodes, { kind: 'script' }, scripts, options)) as never;
}

/** Evaluates source, or calls a function with `args`, on one node. It is never run twice. */
export async function withSsh<A extends unknown[], R = unknown>(
  node: DistNode,
  code: string | ((...args: A) => R),
  args: A = [] as unknown[] as A,
  options?: Omit<DistOptions, 'retries'>,
): Promise<Awaited<R>> {
  is.options(ONCE_SHAPE)('options', options);
  const [value] = await gather([node], { kind: 'script' }, [toScript(code, args)], { ...options, retries: 0 });
  return value as Awaited<R>;
}

/** @internal */
export function toScript(code: string | ((...args: never) => unknown), args: unknown[]): string | Call {
  const source = sourceOf('code', code);
  return is.list('args', args).length === 0 && typeof code === 'string' ? code : { source, args };
}

function sourceOf(name: string, code: unknown): string {
  if (typeof code === 'string') return code;
  const source = String(is.that('a function or its source', (value) => typeof value === 'function')(name, code));
  if (!/\{\s*\[native code\]\s*\}$/.test(source)) return source;
  throw new UsageError(`${name} is built in or bound, so it has no source to send`, {
    hint: 'Call it from a function of your own: x => Math.sqrt(x).',
  });
}

async function gather(
  nodes: readonly DistNode[],
  task: Task,
  items: Iterable<unknown> | AsyncIterable<unknown>,
  options: DistOptions = {},
): Promise<unknown[]> {
  const { signal, onPrint, retries } = isOptions('options', options);
  const executors = checkNodes(nodes).map(executorOf);
  return stoppedBy(onPrint, signal, async (print, stopping) => {
    const distribution = new Distribution(executors, { task }, toJobs(items), {
      signal: stopping,
      retries,
      onEvent: (event) => event.type === 'printed' && print(event.line, event.node),
    });
    const values: unknown[] = [];
    for await (const results of distribution) for (const { value } of results) values.push(value);
    return values;
  });
}

/** @internal */
export function checkNodes(nodes: readonly DistNode[]): readonly DistNode[] {
  if (is.list('nodes', nodes).length === 0) throw new UsageError('there is no node to run jobs on');
  return nodes;
}
