import { readFileSync } from 'node:fs';
import { unlessThrown } from './async.js';

export interface ProcessStatus {
  parent: number;
  /** Whether its group is the one that its terminal's keys go to. Undefined if it has no terminal. */
  inForeground?: boolean;
}

/** From proc(5). Undefined where there is no /proc, or no such process. */
export function processStatus(pid: number | 'self'): ProcessStatus | undefined {
  const stat = unlessThrown(() => readFileSync(`/proc/${pid}/stat`, 'latin1'));
  if (stat === undefined) return undefined;
  const [, parent, group, , , foregroundGroup] = stat.replace(/^.*\) /s, '').split(' ');
  return { parent: Number(parent), inForeground: foregroundGroup === '-1' ? undefined : group === foregroundGroup };
}
