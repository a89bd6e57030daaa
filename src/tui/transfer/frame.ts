import { printable } from '../../core/base/text.js';
import { formatBytes, formatCount, formatDuration, formatRate } from '../../core/base/units.js';
import type { LinkStatus } from '../../core/files/link.js';
import type { Bottleneck, FileProgress, TransferStatus } from '../../core/transfer/transfer.js';
import { bar, fractionOf, percent, travellingBar } from '../parts/bar.js';
import { keyHints } from '../parts/key-hints.js';
import { chart } from '../parts/sparkline.js';
import { dotted, type Style, spinner, theme } from '../parts/theme.js';
import { formatTimeLeft } from '../parts/time-left.js';
import { cell, firstThatFits, padEnd, padStart, spread, truncate, widthOf } from '../parts/width.js';
import { hintsFor } from './keys.js';
import type { Sample } from './progress.js';

const MOST_COLUMNS = 100;
const WIDE_COLUMNS = 72;
const MOST_FILE_ROWS = 5;
const CHART_ROWS = 3;

const LIMITS: Record<Bottleneck, string> = {
  link: 'the link',
  window: 'the window',
  cpu: 'the CPU',
  disk: 'the disk',
  'rate-limit': '-l',
  'round-trips': 'round trips',
};

export interface Layout {
  title: string;
  columns: number;
  rows: number;
  withKeys: boolean;
}

/** The live view's lines. Their number does not depend on which files are under way, so the view stands still. */
export function frame(sample: Sample, { title, columns, rows, withKeys }: Layout): string[] {
  const { status } = sample;
  const width = Math.max(1, Math.min(columns - 1, MOST_COLUMNS));
  const head = [heading(title, status, width), totalBar(status, width), totals(sample, width)];
  const link = status.link ? linkLines(status.link, width) : [];
  const keys = withKeys ? keyHints(hintsFor(status), width) : [];

  // On a short terminal the gaps go first, then the files, then the chart's height.
  let spare = rows - 1 - head.length - link.length - keys.length;
  const speed = speedLines(sample, width, spare > CHART_ROWS);
  spare -= speed.length;
  const files = fileLines(
    status,
    width,
    Math.min(spare, MOST_FILE_ROWS, status.filesTotal > 1 ? status.filesTotal : 0),
  );
  spare -= files.length;
  const blocks = [head, [...speed, ...link], files, keys].filter((block) => block.length > 0);
  return blocks.flatMap((block, index) => (index > 0 && spare >= blocks.length - 1 ? ['', ...block] : block));
}

function heading(title: string, { source, target }: TransferStatus, width: number): string {
  const [from, to] = [printable(source), printable(target)];
  const lead = width >= WIDE_COLUMNS ? `${theme.strong(title)}  ` : '';
  const room = width - widthOf(lead) - ' → '.length;
  const shownFrom = truncate(from, Math.max(room - widthOf(to), Math.ceil(room / 2)), 'middle');
  return `${lead}${shownFrom} ${theme.accent('→')} ${truncate(to, room - widthOf(shownFrom), 'middle')}`;
}

function phaseStyle({ phase }: TransferStatus): Style {
  return phase === 'paused' || phase === 'reconnecting' ? theme.warning : theme.accent;
}

function totalBar(status: TransferStatus, width: number): string {
  const { bytesDone, bytesTotal, filesDone, filesTotal, elapsedMs } = status;
  if (sizeUnknown(status)) return travellingBar(elapsedMs, width, phaseStyle(status));
  const fraction = bytesTotal > 0 ? fractionOf(bytesDone, bytesTotal) : fractionOf(filesDone, filesTotal);
  return bar(fraction, width - 5, phaseStyle(status)) + theme.strong(percent(fraction).padStart(5));
}

function sizeUnknown({ counting, active, bytesDone, bytesTotal }: TransferStatus): boolean {
  return counting && (bytesDone >= bytesTotal || active.some(({ size }) => size === undefined));
}

function totals({ status, msLeft }: Sample, width: number): string {
  const { bytesDone, bytesTotal, filesDone, filesTotal, filesFailed, counting } = status;
  const of = theme.faint(counting ? 'of at least' : 'of');
  const bytes = formatBytes(bytesDone) + (sizeUnknown(status) ? '' : ` ${of} ${formatBytes(bytesTotal)}`);
  const files =
    filesTotal > 1 &&
    `${formatCount(filesDone, '', '').trim()} ${theme.faint('of')} ${formatCount(filesTotal, 'file')}`;
  const failed = filesFailed > 0 && theme.bad(formatCount(filesFailed, 'failed', 'failed'));
  const left = msLeft === undefined ? '' : `${formatTimeLeft(msLeft)} ${theme.faint('left')}`;
  const room = width - widthOf(left) - 1;
  const done = formatBytes(bytesDone);
  return spread(
    firstThatFits(room, dotted(bytes, files, failed), dotted(bytes, failed), dotted(done, failed)),
    left,
    width,
  );
}

/** The rate and what limits it, beside the chart; or above a sparkline, where there is little room. */
function speedLines({ status, rate, history }: Sample, width: number, tall: boolean): string[] {
  const style = phaseStyle(status);
  const now = theme.strong(formatRate(rate));
  if (!tall || width < WIDE_COLUMNS) {
    const rows = chart(history, width - 12, tall ? 2 : 1).map(style);
    return [...rows.map((row, index) => padEnd(index === 0 ? now : '', 12) + row), state(status, width)];
  }
  const labelWidth = 26;
  const peak = theme.faint(`peak ${formatRate(Math.max(0, ...history.slice(labelWidth - width)))}`);
  const reconnecting = status.link?.reconnect !== undefined;
  const labels = [now, peak, reconnecting ? '' : state(status, labelWidth)];
  const rows = chart(history, width - labelWidth, CHART_ROWS);
  const lines = rows.map((row, index) => padEnd(labels[index] ?? '', labelWidth) + style(row));
  return reconnecting ? [...lines.slice(0, -1), state(status, width)] : lines;
}

function state({ phase, bottleneck, link, elapsedMs }: TransferStatus, width: number): string {
  if (phase === 'paused') return theme.warning(link?.connections === 0 ? 'paused; connection lost' : 'paused');
  const turning = spinner(elapsedMs);
  if (link?.reconnect) {
    const { attempt, inMs, reason } = link.reconnect;
    const when = inMs > 0 ? ` in ${formatTimeLeft(inMs)}` : '';
    const lead = truncate(`${turning} reconnecting${when} (attempt ${attempt}): `, width);
    // A reason ends with its cause.
    return theme.warning(lead + truncate(printable(reason), width - widthOf(lead), 'start'));
  }
  if (phase !== 'copying') return `${theme.accent(turning)} ${phase === 'finished' ? 'finishing' : phase}`;
  return bottleneck ? `${theme.faint('limited by')} ${LIMITS[bottleneck]}` : '';
}

/** A pinned value is marked with a star as well as a colour. */
function linkLines(link: LinkStatus, width: number): string[] {
  const { pinned, connections } = link;
  const value = (text: string, isPinned: unknown): string => (isPinned ? theme.warning(`${text}*`) : text);
  const { faint } = theme;
  const asked = pinned.connections && pinned.connections !== connections ? `/${pinned.connections}` : '';
  const count = `${value(connections + asked, pinned.connections)} ${faint(connections === 1 && !asked ? 'connection' : 'connections')}`;
  const rtt = Number.isFinite(link.rttMs) ? formatDuration(link.rttMs) : '?';
  const requests = link.requestsInFlight + (pinned.requests ? value(`/${link.requestLimit}`, true) : '');
  const size = value(formatBytes(link.requestSize).replace('.0', ''), pinned.requestSize);
  const memory = formatBytes(link.bytesInFlight);
  const sized = `${requests} ${faint(requests === '1' ? 'request of' : 'requests of')} ${size}`;
  const flights = [
    dotted(sized, `${memory} ${faint('in flight')}`),
    dotted(sized, memory),
    dotted(`${requests} ${faint('×')} ${size}`, memory),
  ];
  const paths = [dotted(`${rtt} ${faint('round trip')}`, count), dotted(`${rtt} ${faint('RTT')}`, count)];
  if (width < WIDE_COLUMNS) return [firstThatFits(width, ...paths), firstThatFits(width, ...flights.slice(1))];
  const path = paths[width < 90 ? 1 : 0];
  return [firstThatFits(width, ...flights.map((flight) => dotted(path, flight)), dotted(count, flights.at(-1)))];
}

function fileLines(
  { active, filesTotal, filesDone, elapsedMs }: TransferStatus,
  width: number,
  rows: number,
): string[] {
  if (rows < 1) return [];
  const remaining = filesTotal - filesDone;
  const shown = active.slice(0, remaining > rows && rows > 1 ? rows - 1 : rows);
  const lines = shown.map((file) => fileLine(file, width, elapsedMs));
  if (remaining > shown.length && shown.length < rows) {
    lines.push(theme.faint(`${formatCount(remaining - shown.length, 'more file')} to go`));
  }
  return Array.from({ length: rows }, (_, row) => lines[row] ?? '');
}

function fileLine({ name, size, done }: FileProgress, width: number, elapsedMs: number): string {
  const amount = width >= WIDE_COLUMNS ? theme.faint(padStart(formatBytes(size ?? done), 10)) : '';
  const barWidth = Math.floor(width * 0.3);
  const fraction = fractionOf(done, size ?? 0);
  const gauge =
    size === undefined
      ? `${travellingBar(elapsedMs, barWidth)}     `
      : bar(fraction, barWidth) + percent(fraction).padStart(5);
  return `${cell(printable(name), width - barWidth - 7 - widthOf(amount), 'start')}${amount}  ${gauge}`;
}
