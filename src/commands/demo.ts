import { UsageError } from '../core/base/errors.js';
import { withDemo } from '../core/demo/demo.js';
import { DemoReport } from '../tui/demo-report.js';
import { reportTransfer } from '../tui/transfer/report.js';
import { type Manual, TshCommand } from './support/command.js';
import { type Completes, flag, jsonFlag } from './support/flags.js';

export default class DemoCommand extends TshCommand {
  static manual: Manual = {
    summary: 'Watch a copy over a simulated long link',
    synopsis: ['[FLAG...] [PATH]'],
    details:
      'Starts a private SSH server with throwaway keys, copies PATH or some made-up files to it, compares the ' +
      'checksums and cleans up. It needs no sshd, and never touches ~/.ssh.',
    examples: [
      ['Copy made-up files', 'tsh demo'],
      ['Copy files of your own', 'tsh demo ~/Pictures'],
    ],
  };
  static operandsComplete: Completes[] = ['file', []];

  quiet = flag.boolean('-q', 'Show errors only');
  json = jsonFlag();

  async execute(): Promise<number> {
    if (this.operands.length > 1) throw new UsageError('give at most one PATH');
    const { terminal, stdout } = this.context;
    const mode = this.json ? 'json' : this.quiet ? 'quiet' : 'auto';
    const options = { mode, title: this.title, terminal, stdout } as const;
    const report = new DemoReport(options);
    report.starting();
    return withDemo(this.operands[0], this.signal, async (demo) => {
      const summary = await reportTransfer(demo.copy(), options);
      report.verifying(summary);
      await demo.verify(summary.filesCopied);
      report.verified(summary);
      return summary.failures.length > 0 ? 1 : 0;
    });
  }
}
