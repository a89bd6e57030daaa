import { toBytes } from '../base/bytes.js';
import type { JobOptions } from './executor.js';
import { enter, requireNode } from './scripts.js';

/**
 * A command that starts Node's REPL. Its input is the person's, so the script must pass through the login shell:
 * as letters and octal escapes in single quotes, which sh, csh and fish all read alike.
 */
export function replCommand({ nodePath, workdir }: Pick<JobOptions, 'nodePath' | 'workdir'>): string {
  const script = `${requireNode(nodePath)}\n${enter(workdir)}\nexec "$node" --interactive`;
  const escaped = toBytes(script)
    .toString('latin1')
    .replace(/[^\w ]/g, (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`);
  return `exec sh -c 'eval "$(printf "${escaped}")"'`;
}
