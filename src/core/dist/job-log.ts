import { createHash } from 'node:crypto';
import { closeSync, createReadStream, openSync, writeFileSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { ignore } from '../base/async.js';
import { nativePath, toBytes } from '../base/bytes.js';
import { describeCause, TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Result } from './distribution.js';
import type { Job } from './executor.js';
import { formatValue } from './format-value.js';
import { readJobs } from './input.js';

const FORMAT = 'tsh-joblog';
const VERSION = 1;
const LONGEST_KEPT_ITEM = 200;

/** A file of JSON lines: a header for each run, and a line for each job whose result has been given. */
export class JobLog {
  /** How many items were passed over because an earlier run finished them. */
  skipped = 0;

  /** `task` says what is run, for people. Without `resume` the log starts afresh, but no other file is overwritten. */
  static async open(path: string, task: string, resume: boolean): Promise<JobLog> {
    try {
      const size = await stat(nativePath(path)).then((found) => (found.isFile() ? found.size : 0), ignore);
      const earlier = size ? await readLog(path, resume) : undefined;
      const log = new JobLog(path, openSync(nativePath(path), resume ? 'a' : 'w'), earlier?.finished, earlier?.task);
      // The earlier run may have been cut in the middle of a line.
      writeFileSync(
        log.fd,
        `${resume && size ? '\n' : ''}${JSON.stringify({ format: FORMAT, version: VERSION, task })}\n`,
      );
      return log;
    } catch (error) {
      throw new TshError(`open job log ${quoted(path)}: ${describeCause(error)}`, { cause: error });
    }
  }

  private constructor(
    private readonly path: string,
    private readonly fd: number,
    private readonly finished = new Map<number, string>(),
    /** What the run that is being resumed ran. */
    readonly earlierTask?: string,
  ) {}

  /** The jobs that have not succeeded yet. */
  async *remaining(input: AsyncIterable<Job[]>): AsyncGenerator<Job[]> {
    for await (const jobs of input) yield jobs.filter((job) => !this.isFinished(job));
  }

  record(results: Pick<Result, 'job' | 'node' | 'ms' | 'failure'>[]): void {
    const lines = results.map(({ job, node, ms, failure }) => {
      const entry = { seq: job.seq, item: identify(job.item), node, ms: ms && Math.round(ms), error: failure?.reason };
      return `${JSON.stringify(entry)}\n`;
    });
    try {
      writeFileSync(this.fd, lines.join(''));
    } catch (error) {
      throw new TshError(`write job log ${quoted(this.path)}: ${describeCause(error)}`, { cause: error });
    }
  }

  close(): void {
    closeSync(this.fd);
  }

  private isFinished({ seq, item }: Job): boolean {
    const logged = this.finished.get(seq);
    if (logged === undefined) return false;
    if (logged !== identify(item)) {
      throw new TshError(
        `resume ${quoted(this.path)}: item ${seq} was ${quoted(logged)}, and is now ${quoted(identify(item))}`,
        {
          hint: 'Give the same input in the same order, or start again without --resume.',
        },
      );
    }
    this.finished.delete(seq);
    this.skipped++;
    return true;
  }
}

function identify(item: unknown): string {
  const text = formatValue(item);
  return text.length > LONGEST_KEPT_ITEM ? `sha256:${createHash('sha256').update(toBytes(text)).digest('hex')}` : text;
}

async function readLog(path: string, whole: boolean): Promise<{ finished: Map<number, string>; task?: string }> {
  const finished = new Map<number, string>();
  let task: string | undefined;
  for await (const lines of readJobs(createReadStream(nativePath(path)), 'lines')) {
    for (const { item } of lines) {
      const entry = parseLine(item as string);
      if (entry.format === FORMAT) {
        if (!whole) return { finished };
        if (entry.version !== VERSION)
          throw new Error(`it has version ${entry.version}, and this tsh reads ${VERSION}`);
        task = String(entry.task);
      } else if (task === undefined) {
        throw new Error('the file is there and is not a job log');
      } else if (typeof entry.seq === 'number' && typeof entry.item === 'string' && entry.error === undefined) {
        finished.set(entry.seq, entry.item);
      }
    }
  }
  return { finished, task };
}

/** A line that was cut short counts for nothing, so its job runs again. */
function parseLine(line: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(line));
  } catch {
    return {};
  }
}
