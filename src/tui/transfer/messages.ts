import { describeCause, TshError } from '../../core/base/errors.js';
import { printable, printableLines, quoted } from '../../core/base/text.js';
import { formatBytes, formatCount, formatDuration, formatRate } from '../../core/base/units.js';
import type { TransferEvent, TransferSummary } from '../../core/transfer/transfer.js';
import { theme } from '../parts/theme.js';

/** What to say of an event, if anything. The live view shows reconnecting by itself. */
export function eventLine(event: TransferEvent, { verbose, live }: { verbose: boolean; live: boolean }): string {
  if (event.type === 'warning') return printable(event.text);
  if (event.type === 'file' && verbose) {
    return `${event.outcome} ${quoted(event.source)} to ${quoted(event.target)} (${formatBytes(event.size)})`;
  }
  if (event.type === 'reconnecting' && (verbose || !live)) {
    return `${printable(event.reason)}; reconnecting${event.delayMs > 0 ? ` in ${formatDuration(event.delayMs)}` : ''} (attempt ${event.attempt})`;
  }
  return event.type === 'reconnected' && (verbose || !live) ? 'reconnected' : '';
}

/** A line for each failure. A hint is given once, after the last failure that it is for. */
export function failureLines(title: string, errors: Error[]): string[] {
  const lastWithHint = new Map(errors.map((error, index) => [hintOf(error), index]));
  const indent = ' '.repeat(title.length + 2);
  return errors.flatMap((error, index) => {
    const hint = hintOf(error);
    const advice = hint && lastWithHint.get(hint) === index ? printableLines(hint).split('\n') : [];
    return [`${title}: ${printable(describeCause(error))}`, ...advice.map((line) => indent + line)];
  });
}

export function hintOf(error: unknown): string | undefined {
  return error instanceof TshError ? error.hint : undefined;
}

/** The line that stays. There is none when nothing but failures happened, since they say it all. */
export function summaryLine(
  { filesCopied, filesSkipped, bytesSent, elapsedMs, failures }: TransferSummary,
  planned: { files: number; bytes: number },
  marked: boolean,
): string {
  if (failures.length > 0 && filesCopied + filesSkipped + planned.files === 0) return '';
  const rate = bytesSent > 0 && elapsedMs > 0 ? ` (${formatRate((bytesSent / elapsedMs) * 1000)})` : '';
  const parts = [
    planned.files > 0
      ? `Would copy ${formatCount(planned.files, 'file')}, ${formatBytes(planned.bytes)}`
      : `Copied ${formatCount(filesCopied, 'file')}, ${formatBytes(bytesSent)} in ${formatDuration(elapsedMs)}${rate}`,
  ];
  if (filesSkipped > 0) parts.push(formatCount(filesSkipped, 'skipped', 'skipped'));
  if (failures.length > 0) parts.push(theme.bad(formatCount(failures.length, 'failed', 'failed')));
  const mark = failures.length > 0 ? theme.bad('✗ ') : theme.good('✓ ');
  return (marked ? mark : '') + parts.join('; ');
}
