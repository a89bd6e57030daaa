import { MiB } from '../base/bytes.js';
import { USUAL_CEILING } from './flow-tuner.js';

const MOST_CONNECTIONS = 16;
// A common firewall rule blocks the sixth connection in 30 s, and one may be needed to get back after a drop.
const LOGINS_A_PERIOD = 4;
const PERIOD_MS = 30_000;
/** Below this round trip one connection carries more than a CPU can encrypt. */
export const SHORT_LINK_MS = 4;
/** From here on, waiting for the first connection to prove itself full costs more than a few logins do. */
const LONG_LINK_MS = 30;
/** A connection that carries this much a round trip is near a ceiling of its own, not the link's. */
export const NEAR_CEILING = 1.7 * MiB;
/** A login, SFTP's start and TCP's slow start. */
const ROUND_TRIPS_TO_JOIN = 14;
const LOGIN_WORK_MS = 200;

export interface GrowthFacts {
  /** Open and opening. */
  connections: number;
  roundTripMs: number;
  /** The mean over the open connections. */
  bytesPerRoundTrip: number;
  bytesLeft: number;
  /** How long ago each login began. */
  loginAgesMs: number[];
}

/** How many connections to add now. */
export function connectionsToAdd(facts: GrowthFacts): number {
  const { connections, roundTripMs, bytesPerRoundTrip, bytesLeft, loginAgesMs } = facts;
  if (roundTripMs < SHORT_LINK_MS || !Number.isFinite(roundTripMs)) return 0;
  const useful =
    bytesPerRoundTrip >= NEAR_CEILING ? MOST_CONNECTIONS : roundTripMs >= LONG_LINK_MS ? LOGINS_A_PERIOD : 1;
  const eachCarries = Math.max(bytesPerRoundTrip, USUAL_CEILING);
  const leftOnceJoined = bytesLeft - connections * eachCarries * (ROUND_TRIPS_TO_JOIN + LOGIN_WORK_MS / roundTripMs);
  const haveWork = Math.ceil(leftOnceJoined / (4 * eachCarries));
  const allowed = LOGINS_A_PERIOD - loginAgesMs.filter((age) => age < PERIOD_MS).length;
  return Math.max(0, Math.min(useful - connections, haveWork, allowed));
}
