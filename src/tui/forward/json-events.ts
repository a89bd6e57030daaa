import type { ClientInfo, ForwardEvent, TunnelInfo } from '../../core/forward/events.js';

/** Fields are picked by name, so that what the engine adds does not become a promise by accident. */
export function eventFields(event: ForwardEvent): object {
  switch (event.type) {
    case 'connected':
      return { host: event.host, transport: event.transport };
    case 'reconnecting':
      return { host: event.host, reason: event.reason, attempt: event.attempt, delayMs: event.delayMs };
    case 'ready':
      return { tunnels: event.tunnels.map(tunnelFields) };
    case 'listening':
    case 'refused':
      return tunnelFields(event);
    case 'open':
      return clientFields(event);
    case 'close':
      return { ...clientFields(event), bytesSent: event.sent, bytesReceived: event.received, message: event.error };
    case 'failure':
      return { ...clientFields(event), message: event.error };
  }
}

function tunnelFields({ tunnel, flag, listen, target }: TunnelInfo): object {
  return { tunnel, flag, listen, target };
}

function clientFields({ tunnel, client, peer, target }: { tunnel: number } & Partial<ClientInfo>): object {
  return { tunnel, client, peer, target };
}
