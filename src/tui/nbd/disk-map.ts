import { MAP_CELLS } from '../../core/nbd/server/activity.js';
import { type Style, theme } from '../parts/theme.js';

/** A place's mark, by how many milliseconds ago it was last touched. */
const FADING = [
  { withinMs: 400, mark: '█' },
  { withinMs: 1500, mark: '▓' },
  { withinMs: 5000, mark: '▒' },
  { withinMs: Infinity, mark: '░' },
];

/** The disk as one line, on which each place that is touched lights up and then fades. */
export class DiskMap {
  private readonly counts = new Uint32Array(MAP_CELLS);
  private readonly touchedAt = new Float64Array(MAP_CELLS).fill(-Infinity);
  private nowMs = 0;

  record(counts: Uint32Array, nowMs: number): void {
    for (let cell = 0; cell < MAP_CELLS; cell++) if (counts[cell] !== this.counts[cell]) this.touchedAt[cell] = nowMs;
    this.counts.set(counts);
    this.nowMs = nowMs;
  }

  draw(width: number, style: Style): string {
    const edge = (column: number): number => Math.floor((column * MAP_CELLS) / width);
    const marks = Array.from({ length: width }, (_, column) => {
      const ageMs = this.nowMs - Math.max(...this.touchedAt.subarray(edge(column), edge(column + 1)));
      return FADING.find(({ withinMs }) => ageMs < withinMs)?.mark ?? '·';
    });
    return marks.join('').replace(/·+|[^·]+/g, (run) => (run.startsWith('·') ? theme.faint(run) : style(run)));
  }
}
