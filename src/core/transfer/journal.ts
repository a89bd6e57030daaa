import { createHash } from 'node:crypto';
import { closeSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { ignore } from '../base/async.js';
import { Budget } from '../base/budget.js';
import { describeCause } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { type FileSystem, ifMissing } from '../files/file-system.js';
import { localFiles } from '../files/local.js';
import { Claim, newToken } from './claims.js';
import { JOURNAL_VERSION, type JournalContent, type JournalRecord, parseJournal } from './journal-format.js';
import type { Run } from './run.js';

const DAY_MS = 24 * 3600 * 1000;
/** An unfinished copy can be carried on for this long. Then its part files go. */
const KEPT_MS = 14 * DAY_MS;
/** The journal of a host that is never visited again goes too, in the end. */
const KEPT_UNREACHED_MS = 180 * DAY_MS;

/** What one copy has begun and finished, so that the same command can carry on. */
export class Journal {
  /** Makes this copy's part files its own. */
  readonly token: string;
  /** Whether it outlasts this run. That holds after close() too: a file that winds down late must keep its part. */
  readonly stored: boolean;
  /** The records of files that have a part file or a half-written target. */
  private readonly unfinished = new Map<string, JournalRecord>();
  private descriptor?: number;
  private empty = true;

  private constructor(
    private readonly files: FileSystem,
    private claim?: Claim,
    private readonly earlier = new Map<string, JournalRecord>(),
  ) {
    this.token = claim?.token ?? newToken();
    this.stored = claim !== undefined;
    for (const record of earlier.values()) this.note(record);
    if (claim) this.descriptor = openSync(claim.path, 'a');
    // A crash may have left half a line.
    if (earlier.size > 0) this.append('');
  }

  /** One that stores nothing. */
  static none(files: FileSystem): Journal {
    return new Journal(files);
  }

  /** `copy` tells this copy from others to `files`. A journal that a running copy holds is left to it. */
  static async open(stateFolder: string, copy: unknown, files: FileSystem, resume: boolean): Promise<Journal> {
    const folder = join(stateFolder, 'journals');
    const key = Claim.keyFor(copy);
    let found: Journal | undefined;
    // Starting afresh still means starting in the same place.
    const namings: JournalRecord[] = [];
    for (const claim of Claim.all(folder)) {
      const ageMs = Date.now() - (statSync(claim.path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity);
      if ((claim.key !== key && ageMs < KEPT_MS) || !claim.takeOver()) continue;
      const content = parseJournal(readFileSync(claim.path, 'utf8'));
      const ours = content && claim.key === key;
      if (ours && resume && !found) {
        found = new Journal(files, claim, content.records);
        continue;
      }
      if (ours) namings.push(...[...content.records.values()].filter(({ state }) => state === 'named'));
      if ((content && (await removeParts(content, files))) || ageMs > KEPT_UNREACHED_MS) claim.delete();
      else claim.release();
    }
    const header = `${JSON.stringify({ journal: JOURNAL_VERSION, files: files.id })}\n`;
    return (
      found ??
      new Journal(files, Claim.create(folder, key, header), new Map(namings.map((record) => [record.file, record])))
    );
  }

  /** The key of one source with its target. */
  fileKey(source: string, target: string): string {
    return createHash('sha256')
      .update(JSON.stringify([this.token, source, target]))
      .digest('hex')
      .slice(0, 16);
  }

  /** What an earlier run last said of a file. */
  recall(file: string): JournalRecord | undefined {
    return this.earlier.get(file);
  }

  record(record: JournalRecord): void {
    this.earlier.delete(record.file);
    this.note(record);
    this.append(JSON.stringify(record));
  }

  /** The copy has been through all its files. Unless some failed, the parts that it did not meet again are removed. */
  async complete({ failures }: Run): Promise<void> {
    for (const record of this.earlier.values()) {
      if (record.state !== 'begun' || failures.length > 0) continue;
      if (record.part) await this.files.remove(record.part).catch(ignore);
      this.unfinished.delete(record.file);
    }
    if (this.unfinished.size > 0) return;
    this.claim?.delete();
    this.claim = undefined;
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    if (this.empty) this.claim?.delete();
    else this.claim?.release();
    this.descriptor = this.claim = undefined;
  }

  private note(record: JournalRecord): void {
    this.empty = false;
    if (record.state === 'begun') this.unfinished.set(record.file, record);
    else this.unfinished.delete(record.file);
  }

  /** Not synced: after a crash, whatever is resumed is checked against its source anyway. */
  private append(line: string): void {
    try {
      if (this.descriptor !== undefined) writeSync(this.descriptor, `${line}\n`);
    } catch {
      // A full state folder costs only the means to resume.
    }
  }
}

/** Returns whether all are gone. Those on a host that this copy has no connection to must wait for one that has. */
async function removeParts({ header, records }: JournalContent, reachable: FileSystem): Promise<boolean> {
  const parts = [...records.values()].flatMap((record) => (record.state === 'begun' && record.part) || []);
  const files = [reachable, localFiles].find(({ id }) => id === header.files);
  if (!files) return parts.length === 0;
  const slots = new Budget(() => 256);
  const removals = await Promise.allSettled(parts.map((part) => slots.run(() => files.remove(part).catch(ifMissing))));
  return removals.every(({ status }) => status === 'fulfilled');
}

/** The run's journal, closed when the run ends. A copy goes on without one if it must. */
export async function openJournal(run: Run, copy: unknown, files: FileSystem): Promise<Journal> {
  const { dryRun, resume = true } = run.options;
  if (dryRun) return Journal.none(files);
  const journal = await Journal.open(run.stateFolder, copy, files, resume).catch((error: unknown) => {
    if (resume)
      run.warn(`this copy cannot be resumed: keep a journal in ${quoted(run.stateFolder)}: ${describeCause(error)}`);
    return Journal.none(files);
  });
  run.atEnd(() => journal.close());
  return journal;
}
