import { printable } from '../../core/base/text.js';
import { formatCount } from '../../core/base/units.js';
import type { NodeSnapshot } from '../../core/dist/lane.js';
import { bar, fractionOf, percent, travellingBar } from '../parts/bar.js';
import { dotted, type Style, theme } from '../parts/theme.js';
import { formatTimeLeft } from '../parts/time-left.js';
import { cell, firstThatFits, padStart, spread, truncate, widthOf } from '../parts/width.js';
import type { Sample } from './progress.js';

const MOST_COLUMNS = 100;
const MOST_NODE_ROWS = 16;
const MOST_FAILURE_ROWS = 3;
const STATE_WIDTH = 'connecting'.length;

/** `rank` decides which nodes are shown when not all fit: trouble first, then work. */
const STATES: Record<NodeSnapshot['state'], { style: Style; rank: number }> = {
  down: { style: theme.warning, rank: 0 },
  up: { style: theme.good, rank: 1 },
  connecting: { style: theme.accent, rank: 2 },
  failed: { style: theme.bad, rank: 3 },
  waiting: { style: theme.faint, rank: 4 },
  done: { style: theme.faint, rank: 5 },
};

interface Column {
  title: string;
  width: number;
  text(node: NodeSnapshot, rate: number): string;
}

const count = (value: number): string => value.toLocaleString('en');
const perSecond = (rate: number): string => `${rate >= 100 ? count(Math.round(rate)) : rate.toFixed(1)}/s`;

/** From left to right, which is also the order in which they are kept on a narrow terminal. */
const COLUMNS: Column[] = [
  {
    title: 'running',
    width: 8,
    text: ({ running, slots }) => (slots > 0 ? `${running}/${slots}` : `${running || ''}`),
  },
  { title: 'finished', width: 10, text: ({ finished }) => count(finished) },
  { title: 'rate', width: 10, text: ({ state }, rate) => (state === 'up' && rate > 0 ? perSecond(rate) : '') },
  { title: 'load', width: 7, text: ({ load }) => load?.toFixed(2) ?? '' },
];

export interface Layout {
  title: string;
  /** What is being run. */
  subject: string;
  columns: number;
  rows: number;
}

export function frame(sample: Sample, { title, subject, columns, rows }: Layout): string[] {
  const width = Math.max(1, Math.min(columns - 1, MOST_COLUMNS));
  const heading = `${theme.strong(title)}  ${truncate(printable(subject), width - title.length - 2)}`;
  const head = [heading, totalBar(sample, width), totals(sample, width)];
  const failures = sample.failures
    .slice(-MOST_FAILURE_ROWS)
    .map((message) => `${theme.bad('✗')} ${truncate(printable(message), width - 2)}`);
  const room = Math.min(MOST_NODE_ROWS, rows - head.length - failures.length - 3);
  return [...head, ...(room > 1 ? ['', ...nodeTable(sample, width, room)] : []), ...failures].slice(0, rows - 1);
}

function totalBar({ total, totalKnown, finished, elapsedMs }: Sample, width: number): string {
  if (!totalKnown) return travellingBar(elapsedMs, width);
  const fraction = fractionOf(finished, total);
  return bar(fraction, width - 5) + theme.strong(percent(fraction).padStart(5));
}

function totals({ total, totalKnown, finished, failed, rate, msLeft }: Sample, width: number): string {
  const done = `${count(finished)} ${theme.faint(totalKnown ? 'of' : 'of at least')} ${formatCount(total, 'job')}`;
  const bad = failed > 0 && theme.bad(`${count(failed)} failed`);
  const left = msLeft === undefined ? '' : `${formatTimeLeft(msLeft)} ${theme.faint('left')}`;
  const wordings = [dotted(done, bad, rate > 0 && perSecond(rate)), dotted(done, bad), dotted(count(finished), bad)];
  return spread(firstThatFits(width - widthOf(left) - 1, ...wordings), left, width);
}

function nodeTable({ nodes, nodeRates }: Sample, width: number, room: number): string[] {
  const rank = (node: NodeSnapshot): number => STATES[node.state].rank;
  const chosen = new Set(nodes.length > room ? nodes.toSorted((a, b) => rank(a) - rank(b)).slice(0, room - 1) : nodes);
  const widest = Math.max('node'.length, ...Array.from(chosen, ({ name }) => widthOf(printable(name))));
  const nameWidth = Math.min(widest, Math.floor(width / 3));
  let spare = width - nameWidth - 2 - STATE_WIDTH;
  const afterState = spare;
  const columns = COLUMNS.filter((column) => {
    spare -= column.width;
    return spare >= 0;
  });
  const cells = (text: (column: Column) => string): string =>
    columns.map((column) => padStart(text(column), column.width)).join('');

  const lines = nodes.flatMap((node, index) => {
    if (!chosen.has(node)) return [];
    const lead = `${cell(printable(node.name), nameWidth, 'middle')}  ${STATES[node.state].style(node.state.padEnd(STATE_WIDTH))}`;
    const figures = node.state === 'up' || !node.note ? cells(({ text }) => text(node, nodeRates[index] ?? 0)) : '';
    const note = truncate(printable(node.note ?? ''), afterState - figures.length - 2);
    return lead + figures + (note && `  ${theme.faint(note)}`);
  });
  const header = theme.faint(
    `${cell('node', nameWidth)}  ${'state'.padEnd(STATE_WIDTH)}${cells(({ title }) => title)}`,
  );
  return [
    header,
    ...lines,
    ...others(
      nodes.filter((node) => !chosen.has(node)),
      width,
    ),
  ];
}

function others(hidden: NodeSnapshot[], width: number): string[] {
  const tally = Object.keys(STATES).flatMap((state) => {
    const many = hidden.filter((node) => node.state === state).length;
    return many > 0 ? `${count(many)} ${state}` : [];
  });
  return hidden.length > 0
    ? [theme.faint(truncate(`and ${count(hidden.length)} more: ${tally.join(', ')}`, width))]
    : [];
}
