import { ConnectionLostError, RequestRefusedError } from '../base/errors.js';
import { quoted } from '../base/text.js';

// The errors that every transport gives, so that they read the same. `name` is the host's.

export function connectionLost(name: string, why: string): ConnectionLostError {
  return new ConnectionLostError(`connection to ${quoted(name)} lost: ${why}`);
}

export function connectionClosed(name: string): ConnectionLostError {
  return new ConnectionLostError(`connection to ${quoted(name)} closed`);
}

export function refusal(name: string, operation: string): RequestRefusedError {
  return new RequestRefusedError(`${operation} on ${quoted(name)}: refused by the server`);
}

/** For text that came where a protocol should have begun. */
export const LOGIN_SCRIPT_HINT =
  "A login script may be printing it: make the shell's start-up files silent when there is no terminal.";
