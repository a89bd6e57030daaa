import { ConnectError, describeCause, hintOf, LoginError, TshError, type TshErrorOptions } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';
import type { Failure, Job } from './executor.js';
import { formatValue } from './format-value.js';
import { describeNode } from './hosts.js';

const LONGEST_SHOWN_ITEM = 100;
const MOST_NAMED_NODES = 10;

/** A node is unreachable, unfit or lost. The jobs are not at fault, so another node may run them. */
export class NodeError extends ConnectError {
  /** Whether trying this node again cannot help. */
  readonly permanent: boolean;

  /** `node` is undefined when the error is that no node is left. */
  constructor(
    readonly node: string | undefined,
    readonly reason: string,
    options: TshErrorOptions & { permanent?: boolean } = {},
  ) {
    super(node === undefined ? reason : aboutNode(node, reason), options);
    this.permanent = options.permanent ?? false;
  }
}

/** The login's own errors name the host already. */
export function aboutNode(node: string, reason: string): string {
  return reason.includes(` to ${quoted(node)}`) ? reason : `${describeNode(node)}: ${reason}`;
}

export function toNodeError(node: string, error: unknown): NodeError {
  if (error instanceof NodeError) return error;
  const hint = hintOf(error);
  return new NodeError(node, describeCause(error), { cause: error, hint, permanent: error instanceof LoginError });
}

/** With a single node, its own error says it all. */
export function noNodeLeft(errors: NodeError[]): NodeError {
  if (errors.length === 1) return errors[0] as NodeError;
  const each = errors.slice(0, MOST_NAMED_NODES).map(({ message }) => message);
  return new NodeError(undefined, 'no node is left', { hint: each.join('\n'), cause: new AggregateError(errors) });
}

/** The job itself failed, and would on any node. `cause` is what a function threw. */
export class JobError extends TshError {
  /** The item's place in the input, from 0. */
  readonly index: number;
  readonly item: unknown;
  readonly reason: string;
  /** The remote stack, or the end of a command's stderr. */
  readonly detail?: string;

  constructor(
    { seq, item }: Pick<Job, 'seq' | 'item'>,
    readonly node: string,
    { reason, detail, thrown }: Failure,
  ) {
    super(`job ${seq} ${describeItem(item)} on ${describeNode(node)}: ${reason}`, { cause: thrown, hint: detail });
    this.index = seq - 1;
    this.item = item;
    this.reason = reason;
    this.detail = detail;
  }
}

function describeItem(item: unknown): string {
  const text = formatValue(item);
  const short = text.length > LONGEST_SHOWN_ITEM ? `${text.slice(0, LONGEST_SHOWN_ITEM)}…` : text;
  return typeof item === 'string' ? quoted(short) : `(${printable(short)})`;
}
