import { KiB } from '../../core/base/bytes.js';
import { type LinkStatus, TUNING_RANGES, type Tuning } from '../../core/files/link.js';
import type { Transfer, TransferStatus } from '../../core/transfer/transfer.js';
import type { KeyHint } from '../parts/key-hints.js';

type Step = [setting: keyof Tuning, direction: 1 | -1];

const TUNING_KEYS: Record<string, Step> = {
  up: ['requests', 1],
  down: ['requests', -1],
  right: ['requestSize', 1],
  left: ['requestSize', -1],
  '+': ['connections', 1],
  '=': ['connections', 1],
  '-': ['connections', -1],
};

/** Acts on a key: a character, or an arrow's direction. */
export function press(key: string, transfer: Transfer): void {
  const { phase, link } = transfer.status();
  if (key === 'q') transfer.cancel();
  else if (key === 'p' || key === ' ') transfer.setPaused(phase !== 'paused');
  else if (key === 'a') transfer.tune({});
  else if (link && Object.hasOwn(TUNING_KEYS, key)) {
    const [setting, direction] = TUNING_KEYS[key] as Step;
    transfer.tune({ ...link.pinned, [setting]: stepped(link, setting, direction) });
  }
}

/** Connections go one at a time; the others to the next power of two. */
function stepped(link: LinkStatus, setting: keyof Tuning, direction: 1 | -1): number {
  const found = { connections: link.connections, requests: link.requestLimit, requestSize: link.requestSize };
  // A server may allow less than was pinned, and then a step starts from what is in use.
  const now = setting === 'requestSize' ? found.requestSize : (link.pinned[setting] ?? found[setting]);
  const power = (direction > 0 ? Math.floor : Math.ceil)(Math.log2(now)) + direction;
  const { least, most } = TUNING_RANGES[setting];
  const floor = setting === 'requestSize' ? Math.min(now, KiB) : least;
  return Math.min(most, Math.max(floor, setting === 'connections' ? now + direction : 2 ** power));
}

/** The keys that do something now. */
export function hintsFor({ phase, link }: TransferStatus): KeyHint[] {
  const tuning: KeyHint[] = [
    ['↑↓', 'requests'],
    ['←→', 'size'],
    ['+-', 'connections'],
    ['a', 'auto'],
  ];
  return [...(link ? tuning : []), ['p', phase === 'paused' ? 'resume' : 'pause'], ['q', 'quit']];
}
