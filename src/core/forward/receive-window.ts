import { MiB } from '../base/bytes.js';
import type { Channel } from '../ssh/connection.js';

/** OpenSSH's fixed window. */
const LEAST = 2 * MiB;
const MOST = 16 * MiB;
/** Enough to find out whether the link carries more. Credit far beyond that only piles up in sshd, and slows it. */
const HEADROOM = 1.5;
const SHORTEST_SAMPLE_MS = 100;

/**
 * Keeps a channel's window a little above what it delivers in a round trip, so that a download fills a long link
 * and a slow reader is granted nothing more. Returns the function to call with the size of each piece delivered.
 */
export function tuneReceiveWindow(
  channel: Channel,
  leastRoundTripMs: () => number | undefined,
): (bytes: number) => void {
  let window = LEAST;
  let delivered = 0;
  let since = performance.now();
  return (bytes) => {
    delivered += bytes;
    if (delivered < 2 * window) return;
    const elapsed = performance.now() - since;
    const roundTrip = leastRoundTripMs();
    if (roundTrip === undefined || elapsed < SHORTEST_SAMPLE_MS) return;
    window = Math.round(Math.min(MOST, Math.max(LEAST, (HEADROOM * delivered * roundTrip) / elapsed)));
    channel.setReceiveWindow?.(window);
    delivered = 0;
    since += elapsed;
  };
}
