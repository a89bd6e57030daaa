import { printable } from '../../core/base/text.js';
import { formatBytes, formatCount, formatDuration, formatRate } from '../../core/base/units.js';
import { type Activity, type ClientActivity, describePeer } from '../../core/nbd/server/activity.js';
import { RateMeter } from '../parts/rate-meter.js';
import { sparkline } from '../parts/sparkline.js';
import { dotted, theme } from '../parts/theme.js';
import { cell, firstThatFits, padStart, spread, truncate } from '../parts/width.js';
import { DiskMap } from './disk-map.js';

const WIDEST = 110;
const LABEL = 7;
const MOST_CLIENT_ROWS = 8;

export interface Served {
  title: string;
  uri?: string;
  /** The filters, then the plugin. */
  layers: string[];
  readonly: boolean;
  activity: Activity;
}

/** What the view remembers between samples, and how it lays them out. */
export class Dashboard {
  private readonly read = new RateMeter();
  private readonly written = new RateMeter();
  private readonly requests = new RateMeter();
  private readonly busy = new RateMeter();
  private readonly readMap = new DiskMap();
  private readonly writeMap = new DiskMap();

  constructor(private readonly served: Served) {}

  /** Returns the time of the sample. */
  sample(nowMs = performance.now()): number {
    const { activity } = this.served;
    this.read.record(activity.bytesRead, nowMs);
    this.written.record(activity.bytesWritten, nowMs);
    this.requests.record(activity.requests, nowMs);
    this.busy.record(activity.busyMs, nowMs);
    this.readMap.record(activity.reads, nowMs);
    this.writeMap.record(activity.writes, nowMs);
    return nowMs;
  }

  /** The clients get the rows that are left. */
  lines(columns: number, rows: number): string[] {
    const { activity } = this.served;
    const width = Math.min(columns, WIDEST);
    const top = [
      ...this.heading(width),
      '',
      traffic('read', this.read, activity.bytesRead, theme.accent, width),
      traffic('write', this.written, activity.bytesWritten, theme.warning, width),
      this.load(width),
      ...(activity.lastError ? [theme.bad(truncate(`last error: ${printable(activity.lastError)}`, width))] : []),
      ...this.map(width),
      '',
    ];
    return [...top, ...clientRows([...activity.clients], width, Math.min(MOST_CLIENT_ROWS, rows - 1 - top.length))];
  }

  private heading(width: number): string[] {
    const { title, uri = 'an inherited socket', layers, readonly, activity } = this.served;
    const size = activity.diskSize !== undefined && formatBytes(activity.diskSize);
    const disk = dotted(printable(layers.join(' → ')), size, readonly && 'read-only');
    // No letter stops it, as a stray key would take the disk from under a running machine.
    const hint = 'Ctrl-C stops';
    const facts = firstThatFits(width - hint.length - 2, dotted(theme.strong(title), disk), disk);
    // The URI is there to be copied, so it wraps and is never cut.
    const wrapped = printable(uri).match(new RegExp(`.{1,${Math.max(1, width)}}`, 'gu')) ?? [];
    return [spread(facts, theme.faint(hint), width), ...wrapped.map(theme.good)];
  }

  private load(width: number): string {
    const { clients, errors } = this.served.activity;
    const inFlight = `${[...clients].reduce((sum, client) => sum + client.inFlight, 0)} in flight`;
    const { rate } = this.requests;
    const latency = rate > 0 ? formatLatency(this.busy.rate / rate) : '-';
    const failures = (errors > 0 ? theme.bad : theme.faint)(formatCount(errors, 'error'));
    const perSecond = `${formatCount(Math.round(rate), 'request')}/s`;
    return firstThatFits(
      width,
      dotted(perSecond, inFlight, `latency ${latency}`, failures),
      dotted(inFlight, `latency ${latency}`, failures),
      dotted(inFlight, latency, failures),
    );
  }

  private map(width: number): string[] {
    const { diskSize } = this.served.activity;
    if (diskSize === undefined) return [];
    const cells = Math.max(1, width - LABEL);
    return [
      '',
      cell('reads', LABEL) + this.readMap.draw(cells, theme.accent),
      cell('writes', LABEL) + this.writeMap.draw(cells, theme.warning),
      ' '.repeat(LABEL) + theme.faint(spread('0', formatBytes(diskSize), cells)),
    ];
  }
}

function formatLatency(ms: number): string {
  return ms < 0.9995 ? `${Math.round(ms * 1000)} µs` : formatDuration(ms);
}

function traffic(
  label: string,
  meter: RateMeter,
  total: number,
  style: (text: string) => string,
  width: number,
): string {
  const figures = `${cell(label, LABEL)}${theme.strong(padStart(formatRate(meter.rate), 10))}${padStart(formatBytes(total), 10)}  `;
  return figures + style(sparkline(meter.history, width - LABEL - 22));
}

function clientRows(clients: ClientActivity[], width: number, rows: number): string[] {
  if (clients.length === 0) return [theme.faint('Waiting for a client')];
  const figures = width >= 60 ? 3 : 1;
  const row = (who: string, ...cells: string[]): string =>
    cell(who, width - 10 * figures) +
    cells
      .slice(-figures)
      .map((cell) => padStart(cell, 10))
      .join('');
  const shown = clients.slice(0, Math.max(0, clients.length < rows ? rows : rows - 2));
  const lines = shown.map(({ id, peer, exportName, tls, diskSize, bytesRead, bytesWritten, inFlight }) => {
    const facts = [
      `#${id}`,
      describePeer(peer),
      tls && 'TLS',
      printable(exportName),
      diskSize === undefined && 'handshake',
    ];
    return row(facts.filter(Boolean).join('  '), formatBytes(bytesRead), formatBytes(bytesWritten), String(inFlight));
  });
  if (shown.length > 0 && shown.length < clients.length)
    lines.push(theme.faint(`and ${clients.length - shown.length} more`));
  return [theme.faint(row(formatCount(clients.length, 'client'), 'read', 'written', 'in flight')), ...lines];
}
