/** A file or a folder, as the protocol announces it. */
export interface ScpEntry {
  kind: 'file' | 'folder';
  name: string;
  mode: number;
  size: number;
  /** In seconds. */
  times?: { atime: number; mtime: number };
}

export function formatEntry({ kind, name, mode, size }: ScpEntry): string {
  return `${kind === 'file' ? 'C' : 'D'}${(mode & 0o7777).toString(8).padStart(4, '0')} ${size} ${name}\n`;
}

export function formatTimes({ atime, mtime }: NonNullable<ScpEntry['times']>): string {
  const whole = (seconds: number): number => Math.max(0, Math.floor(seconds));
  return `T${whole(mtime)} 0 ${whole(atime)} 0\n`;
}

/** Undefined unless the line is well formed and its name stays inside a folder. */
export function parseEntry(line: string): ScpEntry | undefined {
  const [, letter, mode, size, name] = /^([CD])([0-7]{4}) (\d{1,16}) ([^/\0]+)$/s.exec(line) ?? [];
  if (!mode || !name || name === '.' || name === '..' || !Number.isSafeInteger(Number(size))) return undefined;
  return { kind: letter === 'C' ? 'file' : 'folder', name, mode: Number.parseInt(mode, 8), size: Number(size) };
}

export function parseTimes(line: string): ScpEntry['times'] {
  const [, mtime, atime] = /^T(\d{1,12}) \d{1,6} (\d{1,12}) \d{1,6}$/.exec(line) ?? [];
  return mtime ? { atime: Number(atime), mtime: Number(mtime) } : undefined;
}
