import { MiB } from '../base/bytes.js';
import type { Channel } from '../ssh/connection.js';

/** OpenSSH's fixed window. */
const LEAST = 2 * MiB;
/** Just above what Linux's default send buffer carries in a round trip. More piles up in sshd, and slows it down. */
const USUAL_MOST = 3.25 * MiB;
const MOST = 16 * MiB;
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
  let since: number | undefined;
  return (bytes) => {
    since ??= performance.now();
    delivered += bytes;
    if (delivered < window) return;
    const elapsed = performance.now() - since;
    const roundTrip = leastRoundTripMs();
    // Data comes in bursts, one a round trip, so a short sample would overrate the link.
    if (roundTrip === undefined || elapsed < Math.max(SHORTEST_SAMPLE_MS, 4 * roundTrip)) return;
    const perRoundTrip = (delivered * roundTrip) / elapsed;
    // Up to the usual ceiling, stay ahead of TCP's slow start. Beyond it, grow only while the window is the limit.
    const wanted = Math.max(LEAST, Math.min(8 * perRoundTrip, USUAL_MOST), 1.2 * perRoundTrip);
    window = Math.round(Math.min(wanted, MOST));
    channel.setReceiveWindow?.(window);
    delivered = 0;
    since += elapsed;
  };
}
