import type { Deadline } from './deadline.js';
import type { ReadRun } from './read-merger.js';

/** What an answer tells of the file that it came from. */
export interface Version {
  /** The server and path. */
  place: string;
  size?: number;
  etag?: string;
  /** Milliseconds since 1970. */
  modified?: number;
  encoding?: string;
}

export type SizedVersion = Version & { size: number };

/** One protocol's way to a remote file. */
export interface Scheme {
  stat(url: URL, deadline: Deadline): Promise<SizedVersion>;
  /** Fills `run`. `check` throws if the file is not the one being served, so no read is answered before it has run. */
  read(url: URL, run: ReadRun, check: (seen: Version) => void, deadline: Deadline): Promise<void>;
}

/** Thrown by a scheme: ask there instead. */
export class Redirect extends Error {
  constructor(readonly to: URL) {
    super('redirected');
  }
}

/** Why `seen` is not the file that `pinned` describes, if it is not. */
export function difference(pinned: Version, seen: Version): string | undefined {
  const differs = (key: keyof Version): boolean | undefined =>
    pinned[key] === undefined || seen[key] === undefined ? undefined : pinned[key] !== seen[key];
  if (differs('size')) return `its size was ${pinned.size} and is ${seen.size}`;
  if (pinned.encoding !== seen.encoding) return 'its Content-Encoding differs';
  // Mirrors make up their own tags, but keep the file's time.
  if (differs('etag') && (!differs('place') || differs('modified') === undefined)) return 'its ETag differs';
  return differs('modified') && differs('etag') !== false ? 'its modification time differs' : undefined;
}
