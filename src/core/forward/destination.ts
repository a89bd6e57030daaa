import { UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { parseDestination } from '../ssh/destination.js';
import type { Destination } from '../ssh/host.js';
import type { Forward } from './spec.js';

/** With no destination, the host that -L names is logged in to, and the forwards lead to its own ports. */
export function impliedDestination(forwards: Forward[]): { destination: Destination; typed: Forward[] } {
  const hosts = new Set<string>();
  const typed = forwards.map((forward) => {
    const { flag, target } = forward;
    if (flag !== '-L' || !target || 'path' in target) return forward;
    hosts.add(target.host);
    return { ...forward, target: { host: 'localhost', port: target.port } };
  });
  const [host, other] = hosts;
  if (host === undefined) throw new UsageError('a destination is needed');
  if (other !== undefined) {
    throw new UsageError(`a destination is needed, and -L names both ${quoted(host)} and ${quoted(other)}`, {
      hint: 'Name a server that reaches them all, or run one tsh forward for each.',
    });
  }
  return { destination: parseDestination(host), typed };
}
