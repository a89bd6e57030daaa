import { setMaxListeners } from 'node:events';
import { constants } from 'node:os';
import { InterruptedError } from '../../core/base/errors.js';

/** Returns whether it dealt with the signal. */
export type SignalHandler = (name: NodeJS.Signals) => boolean;

/** Turns signals into an AbortSignal, so that a command can clean up. A second signal ends the process at once. */
export class Interrupts {
  private readonly controller = new AbortController();
  private readonly handlers: SignalHandler[] = [];
  readonly signal: AbortSignal = this.controller.signal;

  constructor() {
    setMaxListeners(0, this.signal);
  }

  /** Gives `handler` the first say until the returned function is called. */
  intercept(handler: SignalHandler): () => void {
    this.handlers.unshift(handler);
    return () => {
      if (this.handlers.includes(handler)) this.handlers.splice(this.handlers.indexOf(handler), 1);
    };
  }

  raise(name: NodeJS.Signals): void {
    if (this.handlers.some((handler) => handler(name))) return;
    if (this.signal.aborted) process.exit(signalStatus(name));
    this.stop(name);
  }

  stop(name: NodeJS.Signals): void {
    this.controller.abort(new InterruptedError(name));
  }
}

/** The status that a shell gives a command killed by this signal. */
export function signalStatus(name: NodeJS.Signals): number {
  return 128 + constants.signals[name];
}
