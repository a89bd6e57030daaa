import { UsageError } from '../../core/base/errors.js';
import type { Task } from '../../core/dist/executor.js';
import { readJobs } from '../../core/dist/input.js';
import { functionTask, moduleTask, shellTask } from '../../core/dist/tasks.js';
import { valueFormats } from '../../tui/dist/report-jobs.js';
import type { Manual } from '../support/command.js';
import { commandIsUnquoted } from '../support/dist-command.js';
import { flag } from '../support/flags.js';
import { JobsCommand } from '../support/jobs-command.js';

export default class DistMapCommand extends JobsCommand {
  static manual: Manual = {
    summary: 'Run a command or a function for each line of input, across nodes',
    synopsis: [
      '-H NODES [FLAG...] COMMAND',
      '-H NODES [FLAG...] --js FUNCTION | --module FILE',
      '--slurm [FLAG...] ...',
    ],
    details:
      'In COMMAND, {} is the item, {.} the item without its extension, {/} its base name, {//} its folder, {/.} ' +
      'its base name without the extension and {#} its number. With none of them, the item is added at the end. ' +
      'Results come in the order of the input. The jobs of a lost node move to the others, so a job may run twice.',
    examples: [
      ['Compress files that all nodes can see', "find /data -name '*.log' | tsh dist map -H a,b,c 'gzip -9 {}'"],
      ['Call a function for each number', "seq 100 | tsh dist map -H 'web[01-20]' --js 'x => x * x'"],
      ['Run a module on a cluster', 'tsh dist map --slurm --via login --jsonl --module work.ts < jobs.jsonl'],
    ],
  };

  static flagsEndAfter = commandIsUnquoted;

  source = flag.string('--js', 'FUNCTION', 'Call this JavaScript function with each item');
  module = flag.string('--module', 'FILE', "Call this JavaScript or TypeScript file's default export", {
    completes: 'file',
  });
  nul = flag.boolean('-0,--null', "Items, and functions' values, end with a NUL byte");
  jsonl = flag.boolean('--jsonl', "Items, and functions' values, are lines of JSON");

  async execute(): Promise<number> {
    if (this.nul && this.jsonl) throw new UsageError('-0 cannot be used with --jsonl');
    const source = this.operands.find((word) => /^::::?\+?$/.test(word));
    if (source) {
      throw new UsageError(`there is no ${source}; items come from standard input`, {
        hint: "Write it as in: printf '%s\\n' a b | tsh dist map -H NODES COMMAND",
      });
    }
    const command = this.operands.join(' ');
    const task = await this.task(command);
    const format = this.nul ? 'nul' : this.jsonl ? 'json' : 'lines';
    const stdin = this.context.openStdin();
    return this.runJobs({
      task,
      input: readJobs(stdin, format === 'json' && task.kind === 'shell' ? 'json-text' : format),
      typed: stdin.isTTY,
      subject: this.source ?? this.module ?? command,
      show: valueFormats[format],
      withSummary: true,
    });
  }

  private async task(command: string): Promise<Task> {
    const given = [command.trim() || undefined, this.source, this.module].filter((what) => what !== undefined);
    if (given.length !== 1) throw new UsageError('give one of a command, --js FUNCTION and --module FILE');
    if (this.source !== undefined) return functionTask(this.source);
    if (this.module !== undefined) return moduleTask(this.module);
    if (this.nodePath !== undefined) throw new UsageError('--node needs --js or --module');
    return shellTask(command);
  }
}
