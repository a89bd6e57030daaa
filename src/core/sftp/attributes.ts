/** What is known of a file. A server may leave out any of it. Times are in seconds. */
export interface Attributes {
  size?: number;
  uid?: number;
  gid?: number;
  /** With the bits for the type of file. */
  mode?: number;
  atime?: number;
  mtime?: number;
  /** SFTP 3 does not tell this. */
  links?: number;
}

export interface DirectoryEntry {
  name: string;
  /** The server's own `ls -l` line. */
  longName?: string;
  /** Of the entry itself, not of what a link points to. */
  attributes: Attributes;
}

export type FileKind = 'file' | 'folder' | 'link' | 'socket' | 'pipe' | 'device' | 'unknown';

const TYPE_BITS = 0o170000;
const KINDS = new Map<number, FileKind>([
  [0o010000, 'pipe'],
  [0o020000, 'device'],
  [0o040000, 'folder'],
  [0o060000, 'device'],
  [0o100000, 'file'],
  [0o120000, 'link'],
  [0o140000, 'socket'],
]);

export function kindOf({ mode = 0 }: Attributes): FileKind {
  return KINDS.get(mode & TYPE_BITS) ?? 'unknown';
}

/** statvfs(3), with blocks turned into bytes. */
export interface DiskSpace {
  totalBytes: number;
  freeBytes: number;
  /** Free to a user other than root. */
  availableBytes: number;
  totalInodes: number;
  freeInodes: number;
  availableInodes: number;
}
