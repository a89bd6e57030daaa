import { setImmediate as nextTurn } from 'node:timers/promises';

const PERIOD_MS = 250;
/** More calls than this in a period mean many small files. */
const BURST = 64;
const SLOW_CALL_MS = 2;
const SLOW_PAUSE_MS = 5000;
const LONGEST_TURN_MS = 20;

let periodEnd = 0;
let calls = 0;
let burstUntil = 0;
let slowUntil = 0;
let meanMs = 0;
let turn: { endsAt: number; over: Promise<void> } | undefined;

/**
 * Makes a short system call. Handing one to Node's threads costs ten times what the call does, so in a burst they
 * are made on this thread, for as long as the disk answers quickly. Otherwise nothing is let block the event loop.
 */
export async function quickCall<T>(here: () => T, onThread: () => Promise<T>): Promise<T> {
  let now = performance.now();
  if (now > periodEnd) [periodEnd, calls] = [now + PERIOD_MS, 0];
  if (++calls > BURST) burstUntil = now + 2 * PERIOD_MS;
  if (now > burstUntil || now < slowUntil) return onThread();

  // Timers, sockets and signals must get their turn.
  for (; turn && now > turn.endsAt; now = performance.now()) await turn.over;
  turn ??= { endsAt: now + LONGEST_TURN_MS, over: nextTurn().then(endTurn) };
  try {
    return here();
  } finally {
    meanMs += (performance.now() - now - meanMs) / 64;
    if (meanMs > SLOW_CALL_MS) [slowUntil, meanMs] = [now + SLOW_PAUSE_MS, 0];
  }
}

function endTurn(): void {
  turn = undefined;
}
