import { printable } from '../../core/base/text.js';
import { formatBytes, formatCount, formatDuration, formatRate } from '../../core/base/units.js';
import type { ClientSnapshot } from '../../core/forward/events.js';
import { formatAddress } from '../../core/forward/spec.js';
import { keyHints } from '../parts/key-hints.js';
import { sparkline } from '../parts/sparkline.js';
import { dotted, type Style, spinner, theme } from '../parts/theme.js';
import { cell, firstThatFits, padEnd, padStart, spread, truncate, widthOf } from '../parts/width.js';
import type { Problem, Sample, TunnelSample } from './dashboard.js';
import { targetName, tunnelName } from './messages.js';

const WIDEST = 100;
const MOST_CLIENTS_SHOWN = 8;
const SPARKLINE_WIDTH = 20;
/** A link that owes an answer for this long is no longer shown as healthy. */
const SUSPECT_MS = 3000;

export interface Layout {
  title: string;
  columns: number;
  rows: number;
  withKeys: boolean;
}

/** The view's lines. Where rows are short, clients give way first, then traffic, errors and at last tunnels. */
export function frame(sample: Sample, { title, columns, rows, withKeys }: Layout): string[] {
  const width = Math.min(columns - 1, WIDEST);
  const { tunnels } = sample;
  const head = heading(sample, title, width);
  const keys = withKeys ? keyHints([['q', 'quit']], width) : [];
  let spare = rows - 1 - head.length - keys.length;
  const claim = (wanted: number): number => {
    const granted = Math.max(0, Math.min(wanted, spare));
    spare -= granted;
    return granted;
  };

  const tunnelRows = claim(tunnels.length);
  const problemRows = claim(sample.problems.length);
  const problems = sample.problems.slice(sample.problems.length - problemRows).map((one) => problemLine(one, width));
  const withTraffic = spare >= tunnels.length && claim(tunnels.length) > 0;
  const gap = spare > 2 * tunnels.length + 2 && claim(2) > 0 ? [''] : [];
  const share = Math.min(
    MOST_CLIENTS_SHOWN,
    Math.floor(spare / tunnels.filter(({ clients }) => clients.length).length),
  );
  const body = abridged(tunnels, tunnelRows, '', (tunnel) => [
    tunnelLine(tunnel, sample, width),
    ...(withTraffic ? [trafficLine(tunnel, width)] : []),
    ...abridged(tunnel.clients, share, '    ', (client) => [clientLine(client, tunnel, sample.now, width)]),
  ]);
  return [...head, ...gap, ...body, ...gap, ...problems, ...keys];
}

/** At most `most` items, the last of which says how many are left out. */
function abridged<T>(items: T[], most: number, indent: string, lines: (item: T) => string[]): string[] {
  if (items.length === 0 || most < 1) return [];
  if (items.length <= most) return items.flatMap(lines);
  const rest = `${indent}${most > 1 ? 'and ' : ''}${items.length - most + 1} more`;
  return [...items.slice(0, most - 1).flatMap(lines), theme.faint(rest)];
}

function heading(
  { host, link, roundTripMs, silentMs, reconnects, now }: Sample,
  title: string,
  width: number,
): string[] {
  const name = `${theme.strong(title)} ${truncate(printable(host), width - title.length - 1)}`;
  const line = (...wordings: string[]): string =>
    spread(name, firstThatFits(width - widthOf(name) - 1, ...wordings), width);
  if (link.state === 'connecting') return [line(`${spinner(now)} connecting`)];
  if (link.state === 'reconnecting') {
    const when = link.retryAt > now ? `in ${Math.ceil((link.retryAt - now) / 1000)} s` : 'now';
    const state = theme.warning(`${spinner(now)} reconnecting`);
    return [
      line(dotted(state, `try ${link.attempt} ${when}`), state),
      theme.warning(truncate(printable(link.reason), width)),
    ];
  }
  if (silentMs >= SUSPECT_MS) return [line(theme.warning(`no answer for ${age(silentMs)}`))];
  const roundTrip = roundTripMs !== undefined && formatDuration(roundTripMs);
  const labelled = roundTrip && `${theme.faint('round trip')} ${roundTrip}`;
  const connected = `${theme.faint('connected')} ${age(now - link.since)}`;
  return [
    line(
      dotted(labelled, connected, reconnects > 0 && formatCount(reconnects, 'reconnect')),
      dotted(labelled),
      dotted(roundTrip),
    ),
  ];
}

function stateOf({ state }: TunnelSample, { link, silentMs }: Sample): [mark: string, words: string[], style: Style] {
  if (state === 'refused') return ['✗', ['refused by the server, asking again', 'refused'], theme.bad];
  if (state === 'waiting')
    return ['○', [link.state === 'up' ? 'asking the server' : link.state, 'down'], theme.warning];
  return silentMs >= SUSPECT_MS ? ['○', ['no answer'], theme.warning] : ['●', ['up'], theme.good];
}

function tunnelLine(tunnel: TunnelSample, sample: Sample, width: number): string {
  const [mark, words, style] = stateOf(tunnel, sample);
  const route = `${tunnelName(tunnel)} → ${targetName(tunnel)}`;
  const counts = [`${tunnel.clients.length} open`, theme.faint(`${tunnel.total} in all`)];
  const wordings = words.flatMap((word) => [2, 1, 0].map((n) => dotted(...counts.slice(0, n), style(word))));
  const state = firstThatFits(width - widthOf(route) - 4, ...wordings);
  return spread(`${style(mark)} ${truncate(route, width - widthOf(state) - 3, 'middle')}`, state, width);
}

function trafficLine({ sent, received, sentRate, receivedRate, history }: TunnelSample, width: number): string {
  const way = (arrow: string, bytes: number, rate: number): string =>
    `${theme.faint(arrow)} ${dotted(formatBytes(bytes), formatRate(rate))}`;
  const figures = firstThatFits(
    width,
    `  ${padEnd(way('↑', sent, sentRate), 25)}${padEnd(way('↓', received, receivedRate), 23)}`,
    `  ${theme.faint('↑')} ${formatRate(sentRate)}  ${theme.faint('↓')} ${formatRate(receivedRate)}`,
  );
  const busy = history.slice(-SPARKLINE_WIDTH).some((rate) => rate > 0);
  return spread(figures, busy ? theme.accent(sparkline(history, SPARKLINE_WIDTH)) : '', width).trimEnd();
}

function clientLine(client: ClientSnapshot, tunnel: TunnelSample, now: number, width: number): string {
  const peer = client.peer ? formatAddress(client.peer) : `client ${client.client}`;
  const who = tunnel.target || !client.target ? peer : `${peer} → ${targetName(client)}`;
  const bytes = (arrow: string, count: number): string => `${theme.faint(arrow)} ${padEnd(formatBytes(count), 9)}`;
  const traffic = client.open ? `${bytes('↑', client.sent)} ${bytes('↓', client.received)}` : theme.warning('waiting');
  const time = theme.faint(padStart(age(now - client.since), 11));
  const facts = firstThatFits(width - 26, `${traffic} ${time}`, traffic, '');
  return `    ${cell(who, width - 5 - widthOf(facts), 'middle')} ${facts}`.trimEnd();
}

function problemLine({ at, text, times }: Problem, width: number): string {
  const count = times > 1 ? ` ×${times}` : '';
  const clock = at.toTimeString().slice(0, 8);
  return `${theme.faint(clock)} ${theme.bad(truncate(text, width - 9 - count.length, 'middle'))}${count}`;
}

/** In whole seconds, so that a still view is not redrawn more often. */
function age(ms: number): string {
  return ms < 59_000 ? `${Math.floor(ms / 1000)} s` : formatDuration(Math.max(60_000, ms));
}
