import chalk from 'chalk';
import { type Style, theme } from './theme.js';

/** `part` of `whole`, from 0 to 1. Nothing of nothing is 0. */
export function fractionOf(part: number, whole: number): number {
  return whole > 0 ? Math.min(1, Math.max(0, part / whole)) : 0;
}

/** Rounds down, so that 100% means done. */
export function percent(fraction: number): string {
  return `${Math.floor(fraction * 100)}%`;
}

/** A progress bar of exactly `width` columns, in steps of half a column. */
export function bar(fraction: number, width: number, style: Style = theme.accent): string {
  if (width < 1) return '';
  const halves = Math.floor(fractionOf(fraction || 0, 1) * width * 2);
  const filled = '━'.repeat(halves >> 1) + (halves % 2 ? '╸' : '');
  return style(filled) + track(width - filled.length);
}

/** The bar of work whose size is unknown: a stretch that travels with time. */
export function travellingBar(elapsedMs: number, width: number, style: Style = theme.accent): string {
  if (width < 1) return '';
  const length = Math.ceil(width / 6);
  const end = Math.floor((elapsedMs / 4000) * (width + length)) % (width + length);
  const [from, to] = [Math.max(0, end - length), Math.min(width, end)];
  return track(from) + style('━'.repeat(to - from)) + track(width - to);
}

function track(width: number): string {
  // Without colours, a thin line is hard to tell from a thick one.
  return theme.faint((chalk.level > 0 ? '─' : '·').repeat(width));
}
