import { readFileSync } from 'node:fs';

/** Compares the process group with the terminal's (proc(5): pgrp and tpgid). Without /proc, assumes so. */
export function inForeground(): boolean {
  try {
    const [, , group, , , foreground] = readFileSync('/proc/self/stat', 'latin1')
      .replace(/^.*\) /s, '')
      .split(' ');
    return foreground === '-1' || group === foreground;
  } catch {
    return true;
  }
}
