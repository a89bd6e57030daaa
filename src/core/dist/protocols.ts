import type { Work } from './executor.js';
import { jsProtocol } from './js-protocol.js';
import type { Protocol } from './protocol.js';
import { shellProtocol } from './shell-protocol.js';

export function protocolFor({ task, ...options }: Work): Protocol {
  return task.kind === 'shell' ? shellProtocol(task.command, options) : jsProtocol(task, options);
}
