import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import { machineNamed } from '../../core/dist/destinations.js';
import { LONGEST_TIMEOUT_MS } from '../../core/dist/executor.js';
import { expandHosts } from '../../core/dist/hosts.js';
import { readHostsFile } from '../../core/dist/hosts-file.js';
import type { Machine } from '../../core/dist/machine.js';
import { Output } from '../../tui/dist/output.js';
import { flag, jsonFlag } from './flags.js';
import { LoginCommand } from './login-command.js';

const UNIT_MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Flags that some of the dist commands have and others do not. */
export const distFlag = {
  node: (): string | undefined => flag.string('--node', 'PATH', 'The Node program on the nodes'),
  workdir: (): string | undefined => flag.string('--workdir', 'FOLDER', 'Run in this folder on the nodes'),
  timeout: (what: string): string | undefined =>
    flag.string('--timeout', 'TIME', `Stop ${what} after this long: 30, 1.5s, 10m, 2h`),
};

/** In `grep -v x` the flags are the command's own. After a command that is quoted as one word, they are tsh's. */
export function commandIsUnquoted([first]: string[]): boolean {
  return first !== undefined && !/\s/.test(first);
}

export function timeoutMs(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const [, amount, unit = 's'] = /^(\d*\.?\d+)(ms|s|m|h|d)?$/.exec(text) ?? [];
  const ms = Math.round(Number(amount) * UNIT_MS[unit as keyof typeof UNIT_MS]);
  if (ms >= 1 && ms <= LONGEST_TIMEOUT_MS) return ms;
  throw new UsageError(`--timeout takes a time from 1ms to 24d, such as 30 or 10m, not ${quoted(text)}`);
}

/** A command that works on a list of nodes. */
export abstract class DistCommand extends LoginCommand {
  hostLists = flag.list('-H', 'NODES', 'The nodes: a,b,web[01-20]; ":" is this machine', { completes: 'hosts' });
  hostFiles = flag.list('--hosts', 'FILE', 'Read the nodes from this file, one a line', { completes: 'file' });
  quiet = flag.boolean('-q', 'Show only results and errors');
  json = jsonFlag();

  protected override get silent(): boolean {
    return this.quiet;
  }

  /** A node that is named twice counts once. */
  protected machines(): Machine[] {
    const names = new Set([...this.hostLists.flatMap(expandHosts), ...this.hostFiles.flatMap(readHostsFile)]);
    if (names.size === 0) throw new UsageError('name the nodes with -H or --hosts');
    const options = this.loginOptions();
    return Array.from(names, (name) => machineNamed(name, options));
  }

  protected output(withoutView = false): Output {
    const { terminal, stdout } = this.context;
    const mode = this.json ? 'json' : this.quiet ? 'quiet' : 'auto';
    return new Output({ mode, title: this.title, terminal, stdout, withoutView });
  }
}
