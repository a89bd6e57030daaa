import * as is from '../checks.js';
import {
  checkNodes,
  type DistOptions,
  distMap,
  distribute,
  type Expression,
  type Mapper,
  ONCE_SHAPE,
} from './forms.js';
import type { DistNode } from './nodes.js';

declare const resultType: unique symbol;

/** A fixed share of some work and the node that is to do it, for a program that places jobs itself. */
export type Job<T = unknown, R = unknown> = { readonly node: DistNode; readonly [resultType]?: R } & (
  | { readonly type: 'map'; readonly items: readonly T[]; readonly mapper: Mapper<T, unknown> }
  | { readonly type: 'eval'; readonly items: readonly Expression[] }
);

/** At most `count` runs of neighbours, none empty, whose lengths differ by one at most. */
export function split<T>(items: readonly T[], count: number): T[][] {
  const parts = Math.min(is.whole(1)('count', count), is.list('items', items).length);
  const edge = (part: number): number => Math.ceil((part * items.length) / parts);
  return Array.from({ length: parts }, (_, part) => items.slice(edge(part), edge(part + 1)));
}

export function assignMap<T, R = unknown>(
  nodes: readonly DistNode[],
  mapper: Mapper<T, R>,
  items: readonly T[],
): Job<T, Awaited<R>>[] {
  return split(items, checkNodes(nodes).length).map((part, i) => ({
    type: 'map',
    node: nodes[i] as DistNode,
    items: part,
    mapper,
  }));
}

export function assignEval(nodes: readonly DistNode[], expressions: readonly Expression[]): Job<Expression>[] {
  return split(expressions, checkNodes(nodes).length).map((part, i) => ({
    type: 'eval',
    node: nodes[i] as DistNode,
    items: part,
  }));
}

/** Runs a job on its node, once. After a NodeError it may be moved and handed out again. */
export async function handOutJob<T, R>(job: Job<T, R>, options?: Omit<DistOptions, 'retries'>): Promise<R[]> {
  const once = { ...is.options(ONCE_SHAPE)('options', options), retries: 0 };
  const values =
    job.type === 'map' ? distMap([job.node], job.mapper, job.items, once) : distribute([job.node], job.items, once);
  return values as Promise<R[]>;
}

/** The same job for another node. */
export function moveJob<T, R>(job: Job<T, R>, node: DistNode): Job<T, R> {
  return { ...job, node };
}
