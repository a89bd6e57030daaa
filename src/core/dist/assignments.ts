import { UsageError } from '../base/errors.js';
import { type CallOptions, distMap, distribute, type Expression, type Mapper } from './forms.js';
import type { DistNode } from './nodes.js';

declare const resultType: unique symbol;

/** A fixed share of some work and the node that is to do it, for a program that places jobs itself. */
export type Assignment<T = unknown, R = unknown> = { readonly node: DistNode; readonly [resultType]?: R } & (
  | { readonly type: 'map'; readonly items: readonly T[]; readonly mapper: Mapper<T, unknown> }
  | { readonly type: 'eval'; readonly items: readonly Expression[] }
);

/** At most `count` runs of neighbours, none empty, whose lengths differ by one at most. */
export function split<T>(items: readonly T[], count: number): T[][] {
  if (!Number.isInteger(count) || count < 1) throw new UsageError(`a list cannot be split into ${count} parts`);
  const parts = Math.min(count, items.length);
  const edge = (part: number): number => Math.ceil((part * items.length) / parts);
  return Array.from({ length: parts }, (_, part) => items.slice(edge(part), edge(part + 1)));
}

export function assignMap<T, R = unknown>(
  nodes: readonly DistNode[],
  mapper: Mapper<T, R>,
  items: readonly T[],
): Assignment<T, Awaited<R>>[] {
  return split(items, nodes.length).map((part, i) => ({
    type: 'map',
    node: nodes[i] as DistNode,
    items: part,
    mapper,
  }));
}

export function assignEval(nodes: readonly DistNode[], expressions: readonly Expression[]): Assignment<Expression>[] {
  return split(expressions, nodes.length).map((part, i) => ({ type: 'eval', node: nodes[i] as DistNode, items: part }));
}

/** Runs a job on its node, once. After a NodeError it may be moved and handed out again. */
export function handOutJob<T, R>(job: Assignment<T, R>, options?: Omit<CallOptions, 'retries'>): Promise<R[]> {
  const once = { ...options, retries: 0 };
  const values =
    job.type === 'map' ? distMap([job.node], job.mapper, job.items, once) : distribute([job.node], job.items, once);
  return values as Promise<R[]>;
}

/** The same job for another node. */
export function moveJob<T, R>(job: Assignment<T, R>, node: DistNode): Assignment<T, R> {
  return { ...job, node };
}
