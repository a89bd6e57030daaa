import { formatDuration } from '../../core/base/units.js';

/** Whole seconds: an estimate is no more exact, and tenths would flicker. */
export function formatTimeLeft(ms: number): string {
  if (ms > 100 * 3_600_000) return 'over 100 h';
  return ms <= 59_000 ? `${Math.ceil(ms / 1000)} s` : formatDuration(Math.max(ms, 60_000));
}
