import { abortable } from '../../base/async.js';
import { UsageError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { formatBytes, formatCount } from '../../base/units.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import type { Job } from '../jobs.js';

export const navigationCommands: ShellCommand[] = [
  {
    names: ['cd', 'chdir'],
    usage: '[PATH]',
    summary: 'Change the remote folder',
    operands: ['remote-folder'],
    run: ({ remote, given: { operands }, signal }) =>
      remote.enter(operands[0]?.text ? remote.path(operands[0]) : remote.home, signal),
  },
  {
    names: ['pwd'],
    summary: 'Show the remote folder',
    run: (call) => call.print(`Remote working directory: ${call.remote.folder}`),
  },
];

/** The running jobs that the operands name, or all of them. */
function chosenJobs({ shell: { jobs }, given: { name, operands } }: Call): Job[] {
  const numbers = operands.map(({ text }) => {
    const number = Number(/^%?(\d+)$/.exec(text)?.[1]);
    if (!jobs.knows(number)) throw new UsageError(`${name}: there is no job ${quoted(text)}`);
    return number;
  });
  return jobs.running.filter(({ number }) => numbers.length === 0 || numbers.includes(number));
}

function jobLine({ number, text, transfer }: Job): string {
  const { phase, bytesDone, bytesTotal, counting } = transfer.status();
  const share = bytesTotal > 0 && !counting ? `${Math.floor((100 * bytesDone) / bytesTotal)}%, ` : '';
  return `[${number}] ${phase}  ${share}${formatBytes(bytesDone)} of ${formatBytes(bytesTotal)}  ${text}`;
}

async function wait(call: Call): Promise<void> {
  const { settings, jobs } = call.shell;
  for (const job of chosenJobs(call)) {
    if (job.outcome) continue;
    const stopWatching = settings.progress ? call.frontend.watch(job.transfer) : undefined;
    await abortable(job.ended, call.signal).finally(stopWatching);
  }
  call.failed = jobs.takeFailure();
}

const jobNumbers: Partial<ShellCommand> = { usage: '[JOB...]', operands: ['number'], repeats: true };

export const jobCommands: ShellCommand[] = [
  {
    names: ['jobs'],
    summary: 'List the transfers in the background',
    run: (call) => call.print(call.shell.jobs.running.map(jobLine)),
  },
  { names: ['wait'], summary: 'Watch these jobs, or all, until they end', ...jobNumbers, run: wait },
  {
    names: ['cancel'],
    summary: 'Stop these jobs, or all',
    ...jobNumbers,
    run: (call) => call.shell.jobs.cancel(chosenJobs(call)),
  },
];

export const sessionCommands: ShellCommand[] = [
  {
    names: ['progress'],
    summary: 'Turn the display of progress on or off',
    run(call) {
      const { settings } = call.shell;
      settings.progress = !settings.progress;
      call.print(`Progress meter ${settings.progress ? 'enabled' : 'disabled'}`);
    },
  },
  { names: ['version'], summary: 'Show the version of SFTP', run: (call) => call.print('SFTP protocol version 3') },
  {
    names: ['quit', 'exit', 'bye'],
    summary: 'Leave',
    async run({ shell, frontend }) {
      const { length } = shell.jobs.running;
      const question = `${formatCount(length, 'transfer is', 'transfers are')} still running. Stop and leave?`;
      shell.leaving = length === 0 || !frontend.interactive || (await frontend.confirm(question));
    },
  },
];
