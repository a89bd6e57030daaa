import { abortable } from '../../core/base/async.js';
import { readPrefixes } from '../../core/shell/line.js';
import type { Shell } from '../../core/shell/shell.js';
import { printableText } from './plain-frontend.js';

/**
 * Runs a batch, and returns its exit status. As in sftp, a failure ends it only under -b (`strict`): commands that
 * merely come from a pipe all run, and the status is 0.
 */
export async function runBatch(
  shell: Shell,
  lines: AsyncIterator<string>,
  { strict, signal }: { strict: boolean; signal: AbortSignal },
): Promise<number> {
  while (!shell.leaving) {
    const { done, value: line } = await abortable(lines.next(), signal);
    if (done) break;
    const { mayFail, unechoed } = readPrefixes(line);
    if (!unechoed) shell.frontend.print(`sftp> ${printableText(line)}`);
    if (!(await shell.run(line, signal)) && strict && !mayFail) return 1;
  }
  return (await shell.run('wait', signal)) || !strict ? 0 : 1;
}
