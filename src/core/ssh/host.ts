import type { Connection } from './connection.js';
import type { Prompter } from './prompter.js';

/** Where to log in. `host` may be an alias from the config. */
export interface Destination {
  host: string;
  user?: string;
  port?: number;
}

/** What a login has to say besides its questions. The text is free of control characters. */
export interface LoginEvent {
  type: 'debug' | 'banner' | 'notice' | 'warning';
  host: string;
  text: string;
}

export interface LoginOptions {
  /** ssh's -F; "none" reads no file. */
  configFile?: string;
  /** ssh's -i. */
  identityFiles?: string[];
  /** ssh's -o, each `Key=Value`. The first value wins, and all win over the config files. */
  sshOptions?: string[];
  /** Like `sshOptions`, but only for what the config files leave unset: a command's own defaults. */
  fallbackOptions?: string[];
  /** By default, builtin unless the host needs something that only the system's ssh has. */
  transport?: 'builtin' | 'openssh';
  /** The program of the openssh transport, which naming it chooses. */
  sshProgram?: string;
  /** By default nobody is asked. */
  prompter?: Prompter;
  onEvent?(event: LoginEvent): void;
  env?: NodeJS.ProcessEnv;
}

export interface ConnectOptions {
  /** Stops the login. It has no effect on the connection afterwards. */
  signal?: AbortSignal;
  /** An extra connection: ask nobody, show no banner, and go to the address that the last login reached. */
  extra?: boolean;
}

/** A destination with its config resolved. It remembers what was typed, so that it can log in again. */
export interface Host {
  /** As the user named it, without user and port. */
  readonly name: string;
  /** `user@hostname:port` after the config: equal for two names of one account. */
  readonly id: string;
  /** Whether the last login could be repeated with no person: no one-time code, no key that wants a touch. */
  readonly repeatable: boolean;
  /** Rejects with a LoginError when trying again cannot help, else with a ConnectError. */
  connect(options?: ConnectOptions): Promise<Connection>;
}
