import { closeSync, openSync } from 'node:fs';
import { must } from '../../../support/process.js';
import { onCleanUp } from '../../../support/scratch.js';

/** A block device over a file, which takes root. */
export async function loopDevice(file, ...flags) {
  const device = (await must('losetup', ['--find', '--show', ...flags, file])).trim();
  // Detached while it is open, it goes with its last user, even if the tests are killed.
  const fd = openSync(device, 'r');
  await must('losetup', ['--detach', device]);
  onCleanUp(() => closeSync(fd));
  return device;
}
