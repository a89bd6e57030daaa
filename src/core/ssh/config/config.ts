import { matchesPattern } from './patterns.js';
import type { Settings } from './settings.js';
import { expandCommand, type Tokens } from './tokens.js';

/**
 * A host's ssh_config, with defaults filled in and times in seconds. Values are expanded as far as `ssh -G` expands
 * them, which leaves identities, certificates, proxies and `localCommand` as they were written.
 */
export interface HostConfig extends Readonly<Settings> {
  /** The host as the user named it. */
  readonly name: string;
  readonly tokens: Tokens;
  /** The options that a flag or a file set, as against defaults. */
  readonly given: ReadonlySet<keyof Settings>;
  /** Those of the command's own defaults that the config left to apply. */
  readonly fallbacksUsed: readonly string[];
  /** Lines and criteria that only the system's ssh understands. */
  readonly foreign: readonly string[];
}

function socketNamed(value: string, env: NodeJS.ProcessEnv): string | undefined {
  return (value.startsWith('$') ? env[value.slice(1)] : value) || undefined;
}

/** The agent that logins use. */
export function agentSocket({ identityAgent }: HostConfig, env: NodeJS.ProcessEnv): string | undefined {
  if (identityAgent === 'none') return undefined;
  return socketNamed(!identityAgent || identityAgent === 'SSH_AUTH_SOCK' ? '$SSH_AUTH_SOCK' : identityAgent, env);
}

/** The agent that ForwardAgent asks to forward, if any. */
export function forwardedAgentSocket(config: HostConfig, env: NodeJS.ProcessEnv): string | undefined {
  if (typeof config.forwardAgent === 'string') return socketNamed(config.forwardAgent, env);
  return config.forwardAgent ? agentSocket(config, env) : undefined;
}

/** The variables that SendEnv and SetEnv give a session. */
export function sessionEnvironment({ sendEnv, setEnv }: HostConfig, env: NodeJS.ProcessEnv): Record<string, string> {
  const sent = Object.entries(env).filter(([name]) => sendEnv.some((pattern) => matchesPattern(name, pattern)));
  return { ...Object.fromEntries(sent.map(([name, value]) => [name, value ?? ''])), ...setEnv };
}

/** The LocalCommand, ready for a shell, if the config permits one. */
export function localCommandLine({ permitLocalCommand, localCommand, tokens }: HostConfig): string | undefined {
  return permitLocalCommand && localCommand ? expandCommand(localCommand, { ...tokens, T: 'NONE' }) : undefined;
}
