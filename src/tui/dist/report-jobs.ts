import { fromBytes, toBytes } from '../../core/base/bytes.js';
import { TshError } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import { formatCount, formatDuration } from '../../core/base/units.js';
import type { DistEvent, Distribution, Result } from '../../core/dist/distribution.js';
import { JobError } from '../../core/dist/errors.js';
import { formatValue } from '../../core/dist/format-value.js';
import { describeNode } from '../../core/dist/hosts.js';
import type { JobLog } from '../../core/dist/job-log.js';
import { codec } from '../../core/dist/js-protocol.js';
import { theme } from '../parts/theme.js';
import type { Output } from './output.js';
import { Progress } from './progress.js';

const MOST_LISTED_FAILURES = 1000;

export interface JobsReport {
  /** What is being run. */
  subject: string;
  /** A function's value as it is written, with what ends it. */
  show(value: unknown): string;
  keepGoing: boolean;
  withSummary: boolean;
  log?: JobLog;
}

export const valueFormats = {
  lines: (value: unknown): string => `${formatValue(value)}\n`,
  nul: (value: unknown): string => `${formatValue(value)}\0`,
  json: (value: unknown): string => `${JSON.stringify(codec.encode(value))}\n`,
};

/** Runs a distribution to its end and writes what comes of it. Resolves with whether every job succeeded. */
export async function reportJobs(distribution: Distribution, output: Output, report: JobsReport): Promise<boolean> {
  const { subject, log } = report;
  const failures: JobError[] = [];
  const progress = new Progress(
    () => distribution.snapshot(),
    () => failures.slice(-3).map(({ message }) => message),
  );
  try {
    await output.showing(subject, progress, async () => {
      for await (const results of distribution) {
        for (const { job, node, failure } of report.keepGoing ? results : []) {
          if (failure && failures.length < MOST_LISTED_FAILURES) failures.push(new JobError(job, node, failure));
        }
        // A result is logged only once it has been written, so a resumed run repeats at worst and never omits.
        if (await write(results, output, report)) log?.record(results);
      }
    });
  } finally {
    const unlisted = report.keepGoing ? distribution.snapshot().failed - failures.length : 0;
    output.failures(
      unlisted > 0 ? [...failures, new TshError(`and ${formatCount(unlisted, 'more failure')}`)] : failures,
    );
  }
  const { finished, failed, nodes, elapsedMs } = progress.sample();
  const skipped = log?.skipped ?? 0;
  const counts = { jobsDone: finished, jobsFailed: failed, jobsSkipped: skipped };
  if (output.json) output.event('summary', { ...counts, elapsedMs: Math.round(elapsedMs) });
  const used = nodes.filter((node) => node.finished > 0);
  const where =
    used.length > 1 ? ` on ${formatCount(used.length, 'node')}` : used[0] ? ` on ${describeNode(used[0].name)}` : '';
  const parts = [
    `Ran ${formatCount(finished, 'job')}${where} in ${formatDuration(elapsedMs)}`,
    skipped > 0 && formatCount(skipped, 'done before', 'done before'),
    failed > 0 && theme.bad(formatCount(failed, 'failed', 'failed')),
  ];
  if (report.withSummary) output.summary(failed === 0, parts.filter(Boolean).join('; '));
  return failed === 0;
}

function write(results: Result[], output: Output, { show }: JobsReport): Promise<boolean> {
  if (output.json) {
    for (const result of results) output.event(result.failure ? 'failure' : 'result', resultFields(result));
    return output.data([]);
  }
  const pieces: Buffer[] = [];
  let values = '';
  for (const { node, value, stdout, stderr, failure } of results) {
    if (stdout) pieces.push(stdout);
    else if (!failure) values += show(value);
    // A failure's stderr is shown with the failure.
    if (stderr?.length && !failure) output.remoteText(label(node), fromBytes(stderr).replace(/\n$/, '').split('\n'));
  }
  return output.data(values ? [toBytes(values)] : pieces);
}

function resultFields({ job, node, ms, value, stdout, stderr, failure }: Result): object {
  const common = { seq: job.seq, item: codec.encode(job.item), node, elapsedMs: ms && Math.round(ms) };
  const streams = stdout && stderr && { stdout: fromBytes(stdout), stderr: fromBytes(stderr) };
  if (failure) return { ...common, ...streams, message: failure.reason, detail: failure.detail };
  return { ...common, ...(streams ?? { value: codec.encode(value) }) };
}

const label = (node: string): string => `[${printable(node)}]`;

export function reportEvent(event: DistEvent, output: Output): void {
  const { node } = event;
  if (event.type === 'printed') {
    if (output.json) output.event('print', { node, text: event.line });
    else output.remoteText(label(node), [event.line]);
  } else if (output.json) {
    const down = event.type === 'node-down' && {
      message: event.error.reason,
      retrying: !event.error.permanent,
      jobsMoved: event.jobs,
    };
    output.event(event.type, { node, ...down });
  } else if (event.type === 'node-up') {
    if (event.again) output.notice(`${describeNode(node)} is back`);
  } else if (!event.last && (!event.again || event.jobs > 0)) {
    const moving = event.jobs > 0 ? `; ${formatCount(event.jobs, 'job')} will run again` : '';
    output.notice(printable(event.error.message) + moving);
  }
}
