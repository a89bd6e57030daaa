import { describeReconnecting } from '../../core/base/reconnecting.js';
import { printable, quoted } from '../../core/base/text.js';
import { formatBytes, formatCount, formatDuration, formatRate } from '../../core/base/units.js';
import type { TransferEvent, TransferSummary } from '../../core/transfer/transfer.js';
import { theme } from '../parts/theme.js';

/** What to say of an event, if anything. The live view shows reconnecting by itself. */
export function eventLine(event: TransferEvent, { verbose, live }: { verbose: boolean; live: boolean }): string {
  if (event.type === 'warning') return printable(event.text);
  if (event.type === 'file' && verbose) {
    return `${event.outcome} ${quoted(event.source)} to ${quoted(event.target)} (${formatBytes(event.size)})`;
  }
  if (event.type === 'reconnecting' && (verbose || !live)) return describeReconnecting(event);
  return event.type === 'reconnected' && (verbose || !live) ? 'reconnected' : '';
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
