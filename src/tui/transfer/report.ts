import { printable } from '../../core/base/text.js';
import type { Transfer, TransferEvent, TransferSummary } from '../../core/transfer/transfer.js';
import { failureLines } from '../messages.js';
import { chooseColours } from '../parts/theme.js';
import type { Terminal } from '../terminal.js';
import { reportAsJson } from './json-events.js';
import { showWhenDue } from './live.js';
import { eventLine, summaryLine } from './messages.js';

export interface ReportOptions {
  /** `auto` is the live view on a terminal, and plain lines elsewhere. */
  mode: 'auto' | 'quiet' | 'json';
  /** "tsh cp", as messages begin. */
  title: string;
  terminal: Terminal;
  /** Gets the JSON events, and the files that a dry run would copy. */
  stdout: NodeJS.WritableStream;
  /** Name each file when it is done. */
  verbose?: boolean;
  /** Leave the keyboard alone, because the copy's own data or a pager may be using the terminal. */
  withoutKeys?: boolean;
}

/** Shows a transfer to its end, and then names what failed. Settles as `transfer.done` does, with the view closed. */
export async function reportTransfer(transfer: Transfer, options: ReportOptions): Promise<TransferSummary> {
  const { mode, title, terminal, stdout, verbose = false, withoutKeys } = options;
  chooseColours(terminal.stderr, terminal.env);
  const view = mode === 'auto' ? showWhenDue(transfer, { title, terminal, withoutKeys }) : undefined;
  const failures: Error[] = [];
  const planned = { files: 0, bytes: 0 };

  const unsubscribe = transfer.subscribe((event: TransferEvent) => {
    if (event.type === 'failure') failures.push(event.error);
    else if (event.type === 'file' && event.outcome === 'planned') {
      planned.files++;
      planned.bytes += event.size;
      view?.close();
      if (mode !== 'json') stdout.write(`${printable(event.source)} -> ${printable(event.target)}\n`);
    } else if (mode === 'auto') {
      const line = eventLine(event, { verbose, live: view?.visible ?? false });
      if (line) terminal.print(`${title}: ${line}`);
    }
  });

  let summary: TransferSummary | undefined;
  try {
    summary = await (mode === 'json' ? reportAsJson(transfer, stdout) : transfer.done);
  } finally {
    unsubscribe();
    view?.close();
    const lines = failureLines(title, summary?.failures.map(({ error }) => error) ?? failures);
    if (lines.length > 0) terminal.print(lines.join('\n'));
  }
  if (mode === 'auto') {
    const line = summaryLine(summary, planned, terminal.live);
    if (line) terminal.print(line);
  }
  return summary;
}
