import { describeReconnecting } from '../../core/base/reconnecting.js';
import { printable } from '../../core/base/text.js';
import { formatBytes } from '../../core/base/units.js';
import type { ForwardEvent, TunnelInfo } from '../../core/forward/events.js';
import { formatAddress } from '../../core/forward/spec.js';
import type { Endpoint } from '../../core/ssh/connection.js';

/** `problem` lines are shown even with -q, and `detail` only with -v. */
export type Level = 'problem' | 'news' | 'detail';

export const LEVELS: Record<ForwardEvent['type'], Level> = {
  connected: 'news',
  listening: 'news',
  ready: 'news',
  reconnecting: 'problem',
  refused: 'problem',
  failure: 'problem',
  open: 'detail',
  close: 'detail',
};

/** "-L localhost:5555". */
export function tunnelName({ flag, listen }: TunnelInfo): string {
  return `${flag} ${formatAddress(listen)}`;
}

export function targetName({ target }: { target?: Endpoint }): string {
  return target ? formatAddress(target) : 'SOCKS';
}

/** An event in words. `tunnels` are those that have listened, by number. */
export function eventText(event: ForwardEvent, tunnels: ReadonlyMap<number, TunnelInfo>): string {
  if (event.type === 'connected') return `connected to ${printable(event.host)}`;
  if (event.type === 'ready') return 'ready';
  if (event.type === 'reconnecting') return describeReconnecting(event);
  if (event.type === 'listening') return `${tunnelName(event)} -> ${targetName(event)}: listening`;
  if (event.type === 'refused') return `${tunnelName(event)}: refused by the server; asking until the port is free`;
  const tunnel = tunnels.get(event.tunnel);
  const who = [tunnel && tunnelName(tunnel), event.peer && `from ${formatAddress(event.peer)}`]
    .filter(Boolean)
    .join(' ');
  if (event.type === 'failure') return `${who}: ${printable(event.error)}`;
  if (event.type === 'open') return `${who}: open to ${targetName(event)}`;
  const outcome = event.error ? `broken (${printable(event.error)})` : 'closed';
  return `${who}: ${outcome}, ${formatBytes(event.sent)} sent, ${formatBytes(event.received)} received`;
}
