import type { Attributes } from '../sftp/attributes.js';
import type { Transfer, TransferSummary } from '../transfer/transfer.js';
import type { Job } from './jobs.js';

export interface ListedEntry {
  /** As it is shown: with the folder that was typed before it. */
  name: string;
  attributes: Attributes;
  /** The server's own line, where that is what sftp would print. */
  longName?: string;
  owner?: string;
  group?: string;
  linkTarget?: string;
}

export interface Listing {
  entries: ListedEntry[];
  style: 'columns' | 'lines' | 'long';
  scaledSizes: boolean;
  /** The bytes that sftp allows a name when it lays out columns, which may be more than any name needs. */
  nameRoom: number;
}

/** All that the shell's commands need of a terminal or a batch. */
export interface Frontend {
  /** A person types the commands. */
  readonly interactive: boolean;
  /** The width of the terminal that output goes to. */
  readonly columns?: number;
  /** Lines of output, which are already printable. */
  print(text: string): void;
  list(listing: Listing): void;
  /** A file's content, in the order of the calls, which may overlap. The pieces are used again once this resolves. */
  write(pieces: readonly Buffer[], signal: AbortSignal): Promise<void>;
  warn(text: string): void;
  report(error: Error): void;
  /** Shows a transfer to its end, and reports each of its failures. */
  follow(transfer: Transfer, withProgress: boolean): Promise<TransferSummary>;
  /** Shows a job's progress until the returned function is called. */
  watch(transfer: Transfer): () => void;
  jobEnded(job: Job): void;
  /** Asks a question that is answered by yes or no. */
  confirm(question: string): Promise<boolean>;
  /** Runs a script for sh on the user's terminal. The status is undefined if a signal ended it. */
  runLocally(script: string): Promise<number | undefined>;
}
