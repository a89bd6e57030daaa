import { BaseSequencer } from 'vitest/node';

/** Files that take far longer than their size suggests. Vitest, with no earlier run to go by, starts the largest first. */
const SLOW =
  /test\/interop\/|completions\.test|faults\.test|pool\.test|connection\.test|(failover|slurm|package|demo)\.test/;

/** Keeps a long file from starting last and running on alone. */
export class SlowestFirst extends BaseSequencer {
  override async sort(files) {
    const sorted = await super.sort(files);
    const isSlow = ({ moduleId }) => SLOW.test(moduleId);
    return [...sorted.filter(isSlow), ...sorted.filter((file) => !isSlow(file))];
  }
}
