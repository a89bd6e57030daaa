import { parseDestination, parseJumpHosts } from '../ssh/destination.js';
import type { Host, LoginOptions } from '../ssh/host.js';
import { HERE } from './hosts.js';
import { localMachine, type Machine, sshMachine } from './machine.js';

/** Without this, a node whose link goes silent would hold its jobs for ever. The user's config wins over it. */
const KEEPALIVE = 'ServerAliveInterval=10';

/** `name` is an ssh destination, which may end in :PORT, or ":" for this machine. Nothing connects yet. */
export function machineNamed(name: string, options: LoginOptions = {}): Machine {
  return name === HERE ? localMachine(options.env) : sshMachine(name, hostNamed(name, options));
}

/** Checks the name at once, and reads the config when the host is first wanted. */
export function hostNamed(name: string, options: LoginOptions): () => Promise<Host> {
  const [destination = parseDestination(name)] = /(^[^:]*|\]):\d+$/.test(name) ? parseJumpHosts(name) : [];
  const fallbackOptions = [...(options.fallbackOptions ?? []), KEEPALIVE];
  let host: Promise<Host> | undefined;
  return () => {
    host ??= import('../ssh/resolve.js').then(({ resolveHost }) =>
      resolveHost(destination, { ...options, fallbackOptions }),
    );
    return host;
  };
}
