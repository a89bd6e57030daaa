import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { toBytes } from '../../../base/bytes.js';
import type { ServerContext } from '../../plugin.js';

// A #! line that starts the server itself must not be followed again by the server.
const OWN_SHEBANG = /^#!.*\b(nbd serve|nbdkit)\b/;

/** A private folder for the life of the server: scripts that have no file of their own, and their `$tmpdir`. */
export class Workspace {
  private readonly folder = mkdtempSync(join(tmpdir(), 'tsh-'));
  readonly tmpdir = join(this.folder, 'tmp');

  constructor(server: ServerContext) {
    mkdirSync(this.tmpdir);
    server.handOver(this.folder);
    // A wrong parameter ends the server before any plugin is stopped.
    process.once('exit', this.remove);
  }

  /** Saves a script, and gives the command that runs it. */
  save(name: string, text: string): string[] {
    const path = join(this.folder, name);
    writeFileSync(path, toBytes(text), { mode: 0o700 });
    return text.startsWith('#!') ? commandFor(path, text) : ['/bin/sh', path];
  }

  readonly remove = (): void => {
    process.off('exit', this.remove);
    rmSync(this.folder, { recursive: true, force: true });
  };
}

export function commandFor(path: string, start: string): string[] {
  return OWN_SHEBANG.test(start) ? ['/bin/sh', path] : [path];
}
