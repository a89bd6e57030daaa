import { UsageError } from '../../core/base/errors.js';
import { Broadcast } from '../../core/dist/broadcast.js';
import { reportRun, runListeners } from '../../tui/dist/report-run.js';
import type { Manual } from '../support/command.js';
import { commandIsUnquoted, DistCommand, distFlag, timeoutMs } from '../support/dist-command.js';
import { flag, wholeNumber } from '../support/flags.js';

export default class DistRunCommand extends DistCommand {
  static manual: Manual = {
    summary: 'Run one command on every node',
    synopsis: ['-H NODES [FLAG...] COMMAND'],
    details:
      "sh runs the command, with no input. Each line of output comes after its node's name. Every node finishes " +
      'whatever happens on the others, and the command is never moved or repeated.',
    examples: [
      ['See how busy twenty machines are', "tsh dist run -H 'web[01-20]' uptime"],
      ['Restart a service, two nodes at a time', "tsh dist run --hosts web.txt --parallel 2 'systemctl restart nginx'"],
    ],
  };

  static flagsEndAfter = commandIsUnquoted;

  atOnce = flag.string('--parallel', 'N', 'Run on this many nodes at a time (default: all)');
  workdir = distFlag.workdir();
  timeout = distFlag.timeout('the command');

  async execute(): Promise<number> {
    const command = this.operands.join(' ');
    if (command.trim() === '') throw new UsageError('give a command to run');
    const machines = this.machines();
    const names = machines.map(({ name }) => name);
    const output = this.output();
    const broadcast = new Broadcast(machines, command, {
      workdir: this.workdir,
      timeoutMs: timeoutMs(this.timeout),
      atOnce: this.atOnce === undefined ? undefined : wholeNumber('--parallel', this.atOnce, 1),
      signal: this.signal,
      ...runListeners(names, output),
    });
    const ends = await reportRun(broadcast, command, output);
    if (ends.every(({ outcome }) => outcome === 'ok')) return 0;
    return ends.every(({ outcome }) => outcome === 'unreachable') ? 255 : 1;
  }
}
