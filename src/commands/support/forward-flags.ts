import { type Forward, type ForwardFlag, parseForward } from '../../core/forward/spec.js';
import { flag } from './flags.js';

export const forwardFlag = {
  local: (): string[] => flag.list('-L', 'SPEC', 'Listen here, and connect from the server'),
  remote: (): string[] => flag.list('-R', 'SPEC', 'Listen on the server, and connect from here'),
  dynamic: (): string[] => flag.list('-D', '[BIND:]PORT', 'Listen here as a SOCKS proxy'),
};

/** Those three flags, in the order in which they were typed. */
export function typedForwards(given: readonly { name: string; value?: string }[], env: NodeJS.ProcessEnv): Forward[] {
  return given
    .filter(({ name }) => ['-L', '-R', '-D'].includes(name))
    .map(({ name, value = '' }) => parseForward(name as ForwardFlag, value, env));
}
