// Numbers as sftp prints them, since scripts read its output.
import type { Attributes, DiskSpace } from '../sftp/attributes.js';

const UNITS = 'BKMGTPE';
const TYPE_LETTERS = '?pc?d?b?-?l?s???';

/** "3B", "14.6K", "252G": OpenBSD's fmt_scaled(3), which rounds twice. */
export function scaledSize(bytes: number): string {
  let power = 0;
  while (bytes >= 1024 ** (power + 1) && power < UNITS.length - 1) power++;
  if (power === 0) return `${bytes}B`;
  const tenths = Math.round((Math.floor(bytes / 1024 ** (power - 1)) * 10) / 1024);
  return (tenths >= 1000 ? Math.round(tenths / 10) : (tenths / 10).toFixed(1)) + UNITS.charAt(power);
}

/** "drwxr-xr-x". */
export function modeLetters({ mode = 0 }: Attributes): string {
  const triple = (shift: number, specialBit: number, special: string): string => {
    const bits = mode >> shift;
    const last = (mode & specialBit ? special : '-x').charAt(bits & 1);
    return (bits & 4 ? 'r' : '-') + (bits & 2 ? 'w' : '-') + last;
  };
  return (
    TYPE_LETTERS.charAt((mode >> 12) & 15) + triple(6, 0o4000, 'Ss') + triple(3, 0o2000, 'Ss') + triple(0, 0o1000, 'Tt')
  );
}

export function diskTable(space: DiskSpace, unit: 'inodes' | 'scaled' | 'KiB'): string[] {
  const [total, free, available] =
    unit === 'inodes'
      ? [space.totalInodes, space.freeInodes, space.availableInodes]
      : [space.totalBytes, space.freeBytes, space.availableBytes];
  const { width, format } = {
    inodes: { width: 11, format: String },
    scaled: { width: 8, format: (bytes: number) => `${scaledSize(bytes)}B` },
    KiB: { width: 12, format: (bytes: number) => String(Math.floor(bytes / 1024)) },
  }[unit];
  const row = (cells: string[], last: string): string =>
    cells.map((cell) => cell.padStart(width)).join(' ') + last.padStart(13);
  const share = total === 0 ? 'ERR' : `${Math.floor((100 * (total - free)) / total)}%`;
  return [
    row([unit === 'inodes' ? 'Inodes' : 'Size', 'Used', 'Avail', '(root)'], '%Capacity'),
    row(
      [total, total - free, available, free].map((value) => format(value)),
      share,
    ),
  ];
}
