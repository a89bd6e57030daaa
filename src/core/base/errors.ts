import { getSystemErrorMap } from 'node:util';

export interface TshErrorOptions {
  /** What the person can do about it, as a sentence. */
  hint?: string;
  cause?: unknown;
}

/** A failure that tsh expects and can explain. Its message has one shape: `operation "subject": cause`. */
export class TshError extends Error {
  hint?: string;

  constructor(message: string, { hint, cause }: TshErrorOptions = {}) {
    super(message, cause === undefined ? undefined : { cause });
    this.name = new.target.name;
    this.hint = hint;
  }
}

/** Wrong flags, operands or parameters. */
export class UsageError extends TshError {}

/** The host could not be reached. Trying again later may work. */
export class ConnectError extends TshError {}

/** The host was reached, but its key or our login was refused. Trying again will not help. */
export class LoginError extends ConnectError {}

/** The connection ended under a request or a stream. Whether the server acted on it is unknown. */
export class ConnectionLostError extends TshError {}

/** The server is there and said no: to a channel, a subsystem, a port or a terminal. */
export class RequestRefusedError extends TshError {}

/** A person or a signal stopped the work. */
export class InterruptedError extends TshError {
  constructor(readonly signal: NodeJS.Signals = 'SIGINT') {
    super('interrupted');
  }
}

/** The `code` of a system error (`ENOENT`), or of any error that carries one. */
export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** Why something failed, in a few words: "no such file or directory", without Node's code, call and path. */
export function describeCause(error: unknown): string {
  if (error instanceof AggregateError && error.errors.length > 0) return describeCause(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  const { errno } = error as NodeJS.ErrnoException;
  return (errno === undefined ? undefined : getSystemErrorMap().get(errno)?.[1]) ?? error.message;
}

export function hintOf(error: unknown): string | undefined {
  return error instanceof TshError ? error.hint : undefined;
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
