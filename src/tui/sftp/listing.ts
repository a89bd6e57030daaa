import { printable } from '../../core/base/text.js';
import { kindOf } from '../../core/sftp/attributes.js';
import { modeLetters, scaledSize } from '../../core/shell/formats.js';
import type { ListedEntry, Listing } from '../../core/shell/frontend.js';
import { theme } from '../parts/theme.js';
import { padEnd, padStart, widthOf } from '../parts/width.js';

const GAP = 2;
const HALF_A_YEAR_MS = 182.5 * 24 * 3_600_000;
const MONTHS = 'JanFebMarAprMayJunJulAugSepOctNovDec';

/** Exactly as sftp prints it, with trailing spaces, and with bytes counted for columns. */
export function plainListing({ entries, style, scaledSizes, nameRoom }: Listing, width: number): string[] {
  if (style === 'long') {
    return entries.map((entry) => {
      const [mode, owner, group, size, time] = longCells(entry, scaledSizes);
      const own = `${mode}    ? ${owner.padEnd(8)} ${group.padEnd(8)} ${size.padStart(8)} ${time} ${printable(entry.name)}`;
      return entry.longName ? printable(entry.longName) : own;
    });
  }
  const names = entries.map(({ name }) => printable(name));
  if (style === 'lines') return names;
  const across = Math.max(1, Math.floor(width / (nameRoom + GAP)));
  const cells = names.map(
    (name) => name + ' '.repeat(Math.max(0, Math.floor(width / across) - Buffer.byteLength(name))),
  );
  return Array.from({ length: Math.ceil(cells.length / across) }, (_, row) =>
    cells.slice(row * across, (row + 1) * across).join(''),
  );
}

/** For a person: coloured, with each column as wide as it needs to be. */
export function richListing({ entries, style, scaledSizes }: Listing, width: number): string[] {
  const names = entries.map(colouredName);
  if (style !== 'long') return style === 'lines' ? names : inColumns(names, width);
  const rows = entries.map((entry) => longCells(withOwners(entry), scaledSizes));
  const [owners = 0, groups = 0, sizes = 0] = [1, 2, 3].map((column) => widest(rows.map((row) => row[column] ?? '')));
  return rows.map(([mode, owner, group, size, time], i) => {
    const target = entries[i]?.linkTarget;
    const name = names[i] + (target === undefined ? '' : theme.faint(` -> ${printable(target)}`));
    return [mode, padEnd(owner, owners), padEnd(group, groups), padStart(size, sizes), theme.faint(time), name].join(
      '  ',
    );
  });
}

/** Down and then across, in as few rows as fit, as ls(1) does. */
export function inColumns(cells: string[], width: number): string[] {
  const widths = cells.map(widthOf);
  for (let across = Math.min(cells.length, Math.floor(width / (1 + GAP))); across > 1; across--) {
    const rows = Math.ceil(cells.length / across);
    const rooms: number[] = [];
    for (const [i, cell] of widths.entries())
      rooms[Math.floor(i / rows)] = Math.max(rooms[Math.floor(i / rows)] ?? 0, cell + GAP);
    if (rooms.reduce((sum, room) => sum + room) - GAP >= width) continue;
    return Array.from({ length: rows }, (_, row) =>
      rooms
        .map((room, column) => padEnd(cells[column * rows + row] ?? '', room))
        .join('')
        .trimEnd(),
    );
  }
  return cells;
}

function colouredName({ name, attributes }: ListedEntry): string {
  const text = printable(name);
  const kind = kindOf(attributes);
  if (kind === 'folder') return theme.strong(theme.accent(text.replace(/\/?$/, '/')));
  if (kind === 'link') return theme.accent(text);
  if (kind === 'file') return (attributes.mode ?? 0) & 0o111 ? theme.good(text) : text;
  return kind === 'unknown' ? text : theme.warning(text);
}

function longCells(
  { attributes, owner, group }: ListedEntry,
  scaled: boolean,
): [mode: string, owner: string, group: string, size: string, time: string] {
  const { uid = 0, gid = 0, size = 0, mtime = 0 } = attributes;
  return [
    modeLetters(attributes),
    printable(owner ?? String(uid)),
    printable(group ?? String(gid)),
    scaled ? scaledSize(size) : String(size),
    listedTime(new Date(mtime * 1000)),
  ];
}

function listedTime(date: Date): string {
  const age = Date.now() - date.getTime();
  const month = MONTHS.slice(date.getMonth() * 3, date.getMonth() * 3 + 3);
  const last = age >= 0 && age < HALF_A_YEAR_MS ? date.toTimeString().slice(0, 5) : ` ${date.getFullYear()}`;
  return `${month} ${String(date.getDate()).padStart(2)} ${last}`;
}

/** A server that cannot look up ids still names them in its own line. */
function withOwners(entry: ListedEntry): ListedEntry {
  const [, owner, group] = /^\S{10,11}\s+\S+\s+(\S+)\s+(\S+)\s+\d/.exec(entry.longName ?? '') ?? [];
  return { ...entry, owner: entry.owner ?? owner, group: entry.group ?? group };
}

function widest(cells: string[]): number {
  return cells.reduce((most, cell) => Math.max(most, widthOf(cell)), 0);
}
