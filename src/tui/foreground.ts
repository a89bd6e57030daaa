import { processStatus } from '../core/base/process-status.js';

/** False only for a job that is known to be in the background. */
export function inForeground(): boolean {
  return processStatus('self')?.inForeground ?? true;
}
