const LEVELS = ' ▁▂▃▄▅▆▇█';

/** The last `width` values as columns, the newest on the right, scaled from zero to the highest shown. */
export function sparkline(values: readonly number[], width: number): string {
  return chart(values, width, 1).join('');
}

/** A sparkline of several lines, the top one first. */
export function chart(values: readonly number[], width: number, height: number): string[] {
  const shown = width > 0 ? values.slice(-width) : [];
  const peak = Math.max(...shown) || 1;
  const eighths = shown.map((value) => Math.max(1, Math.round((value / peak) * height * 8)));
  return Array.from({ length: height }, (_, row) => {
    const below = (height - 1 - row) * 8;
    const cells = eighths.map((level) => LEVELS[Math.min(8, Math.max(0, level - below))]);
    return cells.join('').padStart(width);
  });
}
