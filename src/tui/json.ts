import { describeCause, hintOf } from '../core/base/errors.js';

/** Writes one --json event: an object on a line, whose `event` names its kind. */
export function writeEvent(stream: NodeJS.WritableStream, event: string, fields: object = {}): void {
  // JSON allows DEL and the C1 controls raw, but the line may end up on a terminal.
  const escaped = (character: string): string => `\\u00${character.charCodeAt(0).toString(16)}`;
  stream.write(`${JSON.stringify({ event, ...fields }).replace(/[\u007f-\u009f]/g, escaped)}\n`);
}

/** The fields of a `failure` or an `error`. */
export function errorFields(error: unknown): { message: string; hint?: string } {
  return { message: describeCause(error), hint: hintOf(error) };
}
