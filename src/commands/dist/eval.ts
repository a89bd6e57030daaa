import { UsageError } from '../../core/base/errors.js';
import { toJobs } from '../../core/dist/input.js';
import { valueFormats } from '../../tui/dist/report-jobs.js';
import type { Manual } from '../support/command.js';
import { flag } from '../support/flags.js';
import { JobsCommand } from '../support/jobs-command.js';

export default class DistEvalCommand extends JobsCommand {
  static manual: Manual = {
    summary: 'Share JavaScript expressions among nodes, and print their values',
    synopsis: ['-H NODES [FLAG...] EXPRESSION...', '--slurm [FLAG...] EXPRESSION...'],
    details:
      "Each expression is evaluated once, on one of the nodes. Node's own modules are there by name, as in " +
      '`node -e`, and await works. Values come in the order of the expressions.',
    examples: [
      ['Two expressions on two nodes', "tsh dist eval -H a,b 'os.hostname()' '1+1'"],
      ['Read a file on a node', 'tsh dist eval -H a \'await fs.promises.readFile("/etc/hostname", "utf8")\''],
    ],
  };

  jsonl = flag.boolean('--jsonl', 'Write each value as a line of JSON');

  async execute(): Promise<number> {
    if (this.operands.length === 0) throw new UsageError('give at least one expression');
    return this.runJobs({
      task: { kind: 'script' },
      input: toJobs(this.operands),
      subject: this.operands.join(', '),
      show: valueFormats[this.jsonl ? 'json' : 'lines'],
      withSummary: false,
    });
  }
}
