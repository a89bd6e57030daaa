import { parseHostAndPort } from '../ssh/destination.js';
import type { Host, LoginOptions } from '../ssh/host.js';
import { PATIENCE } from '../ssh/patience.js';
import { HERE } from './hosts.js';
import { localMachine, type Machine, sshMachine } from './machine.js';

/** `name` is an ssh destination, which may end in :PORT, or ":" for this machine. Nothing connects yet. */
export function machineNamed(name: string, options: LoginOptions = {}): Machine {
  return name === HERE ? localMachine(options.env) : sshMachine(name, hostNamed(name, options));
}

/** Checks the name at once, and reads the config when the host is first wanted. */
export function hostNamed(name: string, options: LoginOptions): () => Promise<Host> {
  const destination = parseHostAndPort(name);
  let host: Promise<Host> | undefined;
  return () => {
    host ??= import('../ssh/resolve.js').then(({ resolveHost }) =>
      resolveHost(destination, { ...options, fallbackOptions: PATIENCE }),
    );
    return host;
  };
}
