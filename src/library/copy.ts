import type { Readable, Writable } from 'node:stream';
import { hintOf, TshError, UsageError } from '../core/base/errors.js';
import { formatCount } from '../core/base/units.js';
import { TUNING_RANGES } from '../core/files/link.js';
import type { Destination, Host, LoginOptions } from '../core/ssh/host.js';
import { type CopySource, type Location, copy as startCopy } from '../core/transfer/copy.js';
import type { Transfer } from '../core/transfer/transfer.js';
import { stoppedBy } from './calls.js';
import * as is from './checks.js';
import { hostFor, isLogin } from './login.js';

const PROGRESS_EVERY_MS = 250;

/** A string is always a path on this machine. In a remote path `~` and, in a source, patterns are expanded. */
type Place = string | { host: string | Destination; path: string };

export interface CopyOptions {
  recursive?: boolean;
  /** Give the copies the sources' modes and times. */
  preserve?: boolean;
  /** Skip files whose size and time match. */
  sync?: boolean;
  /** Compare checksums before a file gets its name. */
  verify?: boolean;
  /** Copy links as links rather than follow them. */
  links?: boolean;
  /** Leave holes for runs of zeros. */
  sparse?: boolean;
  /** Flush each file to its disk before it gets its name. */
  fsync?: boolean;
  /** Write under the final name, with no part file. */
  inPlace?: boolean;
  /** Only report what would be copied. */
  dryRun?: boolean;
  /** Patterns of names to leave out. */
  exclude?: string[];
  /** `false` discards what an earlier run of the same copy left. */
  resume?: boolean;
  bytesPerSecond?: number;
  /** By default, as many as help. */
  connections?: number;
  /** Tries in a row to get a lost connection back. */
  retries?: number;
  /** By default SFTP, and SCP where the server has no SFTP. */
  protocol?: 'sftp' | 'scp';
  /** For every host of the copy. */
  login?: LoginOptions;
  /** What this throws stops the copy. Later versions may add types of event. */
  onEvent?(event: CopyEvent): void;
  signal?: AbortSignal;
}

const isOptions = is.options<CopyOptions>({
  recursive: is.boolean,
  preserve: is.boolean,
  sync: is.boolean,
  verify: is.boolean,
  links: is.boolean,
  sparse: is.boolean,
  fsync: is.boolean,
  inPlace: is.boolean,
  dryRun: is.boolean,
  exclude: is.listOf(is.text),
  resume: is.boolean,
  bytesPerSecond: is.whole(1),
  connections: is.whole(1, TUNING_RANGES.connections.most),
  retries: is.count,
  protocol: is.oneOf('sftp', 'scp'),
  login: isLogin,
  onEvent: is.callback,
  signal: is.signal,
});

export type CopyEvent =
  /** Four times a second, and at the end. The totals grow until `totalKnown`. */
  | {
      type: 'progress';
      bytesDone: number;
      bytesTotal: number;
      filesDone: number;
      filesTotal: number;
      totalKnown: boolean;
    }
  | {
      type: 'file';
      source: string;
      target: string;
      size: number;
      outcome: 'copied' | 'resumed' | 'skipped' | 'planned';
    }
  | { type: 'failure'; path: string; error: Error }
  | { type: 'warning'; text: string }
  | { type: 'reconnecting'; attempt: number; delayMs: number; reason: string }
  | { type: 'reconnected' };

export interface CopySummary {
  filesCopied: number;
  filesSkipped: number;
  bytesTotal: number;
  /** Without what was skipped or resumed. */
  bytesSent: number;
  elapsedMs: number;
}

/** The copy ran to its end, but some paths failed. `cause` is the first failure's error. */
export class CopyError extends TshError {
  constructor(
    readonly failures: { path: string; error: Error }[],
    readonly summary: CopySummary,
  ) {
    const cause = failures[0]?.error;
    const others = failures.length > 1 ? ` (and ${formatCount(failures.length - 1, 'other failure')})` : '';
    super(`${cause?.message}${others}`, { cause, hint: hintOf(cause) });
  }
}

/**
 * Copies as `tsh cp` does, over connections of its own, and resolves only if every file was copied.
 * A stream that is the target is left open.
 */
export async function copy(
  source: Place | Place[] | Readable,
  target: Place | Writable,
  options: CopyOptions = {},
): Promise<CopySummary> {
  const { onEvent, signal, login, connections, ...settings } = isOptions('options', options);
  const hosts = new Map<string, Host>();
  const locate = async <Stream extends object>(end: Place | Stream): Promise<Location | { stream: Stream }> => {
    if (typeof end === 'string') return { path: is.text('a path', end) };
    if ('pipe' in Object(end)) return { stream: end as Stream };
    const { host, path } = Object(end) as Exclude<Place, string>;
    if (!host || typeof path !== 'string') throw new UsageError('copy takes a path, { host, path } or a stream');
    const key = JSON.stringify(host);
    hosts.set(key, hosts.get(key) ?? (await hostFor(host, login)));
    return { host: hosts.get(key), path: is.text('path', path) };
  };
  const sources: CopySource[] = [];
  for (const each of Array.isArray(source) ? source : [source]) sources.push(await locate<Readable>(each));
  if (sources.length === 0) throw new UsageError('copy needs a source');
  const destination = await locate<Writable>(target);

  return stoppedBy(onEvent, signal, async (report, stopping) => {
    const tuning = connections ? { connections } : undefined;
    const transfer = startCopy(sources, destination, { ...settings, tuning, signal: stopping, fromProgram: true });
    transfer.subscribe(report);
    const timer = onEvent && setInterval(() => report(progressOf(transfer)), PROGRESS_EVERY_MS);
    const { failures, filesCopied, filesSkipped, bytesTotal, bytesSent, elapsedMs } = await transfer.done.finally(() =>
      clearInterval(timer),
    );
    report(progressOf(transfer));
    const summary = { filesCopied, filesSkipped, bytesTotal, bytesSent, elapsedMs };
    if (failures.length > 0) throw new CopyError(failures, summary);
    return summary;
  });
}

function progressOf(transfer: Transfer): CopyEvent {
  const { bytesDone, bytesTotal, filesDone, filesTotal, counting } = transfer.status();
  return { type: 'progress', bytesDone, bytesTotal, filesDone, filesTotal, totalKnown: !counting };
}
