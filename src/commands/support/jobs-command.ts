import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import { machineNamed } from '../../core/dist/destinations.js';
import { Distribution } from '../../core/dist/distribution.js';
import { type Executor, type Job, MOST_SLOTS, type Task } from '../../core/dist/executor.js';
import { HERE } from '../../core/dist/hosts.js';
import { JobLog } from '../../core/dist/job-log.js';
import { machineExecutor } from '../../core/dist/machine-executor.js';
import { slurmExecutor } from '../../core/dist/slurm/executor.js';
import { type JobsReport, reportEvent, reportJobs } from '../../tui/dist/report-jobs.js';
import { DistCommand, distFlag, timeoutMs } from './dist-command.js';
import { flag, wholeNumber } from './flags.js';

export interface Jobs extends Pick<JobsReport, 'subject' | 'show' | 'withSummary'> {
  task: Task;
  input: AsyncIterable<Job[]>;
  /** Whether a person is typing the input. */
  typed?: boolean;
}

/** A command that shares jobs among nodes. */
export abstract class JobsCommand extends DistCommand {
  slots = flag.string('-j', 'N', 'Run this many jobs at once on a node (default: its CPUs)');
  nodePath = distFlag.node();
  workdir = distFlag.workdir();
  timeout = distFlag.timeout('a job, as a failure,');
  unordered = flag.boolean('--unordered', 'Give results as they come');
  keepGoing = flag.boolean('--keep-going', 'Carry on after a job fails, and list the failures at the end');
  retries = flag.string('--retries', 'N', 'With no node up, try the lost ones this many more times (default: 4)');
  logPath = flag.string('--joblog', 'FILE', 'Record each job that ends', { completes: 'file' });
  resume = flag.boolean('--resume', 'Skip the jobs that the job log shows as successful');
  slurm = flag.boolean('--slurm', 'Run the jobs on a Slurm cluster, as job arrays');
  sbatch = flag.list('--sbatch', 'ARGS', 'Slurm: more arguments for sbatch');
  via = flag.string('--via', 'HOST', 'Slurm: submit from this login node', { completes: 'host' });
  batch = flag.string('--batch', 'N', 'Slurm: put this many items in each task');
  spool = flag.string('--spool', 'FOLDER', 'Slurm: a folder shared with the compute nodes', { completes: 'folder' });

  protected async runJobs({ task, input, typed, ...report }: Jobs): Promise<number> {
    const { workdir, nodePath, unordered, keepGoing, signal, logPath } = this;
    if (this.resume && logPath === undefined) throw new UsageError('--resume needs --joblog FILE');
    const slots = this.slots === undefined ? undefined : wholeNumber('-j', this.slots, 1, MOST_SLOTS);
    const retries = this.retries === undefined ? undefined : wholeNumber('--retries', this.retries, 0);
    const work = { task, slots, workdir, nodePath, timeoutMs: timeoutMs(this.timeout) };
    const executors = this.executors();
    const output = this.output(typed);
    const log = logPath === undefined ? undefined : await JobLog.open(logPath, report.subject, this.resume);
    if (log?.earlierTask !== undefined && log.earlierTask !== report.subject) {
      output.notice(`the jobs that are skipped were run with ${quoted(log.earlierTask)}`);
    }
    const distribution = new Distribution(executors, work, log?.remaining(input) ?? input, {
      unordered,
      keepGoing,
      retries,
      signal,
      onEvent: (event) => reportEvent(event, output),
    });
    try {
      return (await reportJobs(distribution, output, { ...report, keepGoing, log })) ? 0 : 1;
    } finally {
      log?.close();
    }
  }

  private executors(): Executor[] {
    const misplaced = this.slurm ? ['-H', '--hosts'] : ['--sbatch', '--via', '--batch', '--spool'];
    const wrong = this.given.find(({ name }) => misplaced.includes(name))?.name;
    if (wrong) throw new UsageError(`${wrong} ${this.slurm ? 'cannot be used with' : 'needs'} --slurm`);
    if (!this.slurm) return this.machines().map(machineExecutor);
    const batch = this.batch === undefined ? undefined : wholeNumber('--batch', this.batch, 1);
    const submitter = machineNamed(this.via ?? HERE, this.loginOptions());
    return [slurmExecutor(submitter, { sbatch: this.sbatch.join(' '), spool: this.spool, batch })];
  }
}
