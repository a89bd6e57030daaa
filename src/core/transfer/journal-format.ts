// The journal is JSON, one record a line, only ever appended to. docs/cp.md describes it.
import type { CopyOptions } from './options.js';
import type { Range } from './ranges.js';

export const JOURNAL_VERSION = 1;

/** The version of the source that was being copied. */
export interface SourceVersion {
  size: number;
  mtime: number;
}

export interface JournalHeader {
  journal: number;
  /** The file system that the part files are on. */
  files: string;
}

/** The options in force that ask more of a finished file than its bytes: a `done` record's `with`. */
export function demandsOf(options: CopyOptions): string[] {
  return (['preserve', 'sync', 'verify', 'fsync'] as const).filter((name) => options[name]);
}

/** `file` identifies one source with its target. `part` is absent for a file written in place. */
export type JournalRecord =
  | ({ file: string; state: 'begun'; part?: string; ranges: readonly Range[] } & SourceVersion)
  | ({ file: string; state: 'done'; targetMtime: number; with?: string[] } & SourceVersion)
  | { file: string; state: 'dropped' }
  /** The target did not exist, so it became the source's name, and is not a folder to copy the source into. */
  | { file: string; state: 'named' };

export interface JournalContent {
  header: JournalHeader;
  /** The last record of each file. */
  records: Map<string, JournalRecord>;
}

/** Undefined if this is no journal of a version known here. A damaged line, as a crash leaves, is passed over. */
export function parseJournal(text: string): JournalContent | undefined {
  const [first = '', ...lines] = text.split('\n');
  const header = parseLine(first);
  if (header.journal !== JOURNAL_VERSION || typeof header.files !== 'string') return undefined;
  const records = new Map<string, JournalRecord>();
  for (const line of lines) {
    const record = parseLine(line);
    if (isRecord(record)) records.set(record.file, record);
  }
  return { header: { journal: header.journal, files: header.files }, records };
}

function parseLine(line: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(line));
  } catch {
    return {};
  }
}

function isRecord(record: Record<string, unknown>): record is Record<string, unknown> & JournalRecord {
  const { file, state, size, mtime, targetMtime, part, ranges } = record;
  if (typeof file !== 'string') return false;
  if (state === 'dropped' || state === 'named') return true;
  if (!isOffset(size) || typeof mtime !== 'number') return false;
  if (state === 'done') return typeof targetMtime === 'number' && Array.isArray(record.with ?? []);
  // Part files get deleted, so a record may name nothing else.
  const partIsSound = part === undefined || (typeof part === 'string' && part.endsWith(PART_SUFFIX));
  const isRange = (range: unknown): boolean => Array.isArray(range) && range.length === 2 && range.every(isOffset);
  return state === 'begun' && partIsSound && Array.isArray(ranges) && ranges.every(isRange);
}

function isOffset(value: unknown): boolean {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

export const PART_SUFFIX = '.tsh-part';
