import { closeSync, fstatSync, openSync } from 'node:fs';
import { isatty } from 'node:tty';

/**
 * For the moment of exit. Node puts the terminal's modes back, and aborts with a core dump if the terminal has hung up
 * (nodejs/node#51519). It leaves a descriptor alone that has become another file.
 */
export function dropDeadTerminal(): void {
  for (const fd of [0, 1, 2]) {
    try {
      if (!fstatSync(fd).isCharacterDevice() || isatty(fd)) continue;
      closeSync(fd);
      openSync('/dev/null', 'r+');
    } catch {
      // It was closed already.
    }
  }
}
