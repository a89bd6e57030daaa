import type { HostConfig } from './config/config.js';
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
  /** A banner and an instruction are someone else's words, to be shown as they are. */
  type: 'debug' | 'banner' | 'instruction' | 'notice' | 'warning';
  host: string;
  text: string;
}

/** The key that a server has proved to hold. */
export interface HostKey {
  /** As the destination names it. */
  host: string;
  /** "ssh-ed25519". With `base64`, as in a .pub file. */
  type: string;
  base64: string;
  /** "SHA256:...", as `ssh-keygen -l` prints it. */
  fingerprint: string;
}

export interface LoginOptions {
  /** ssh's -F; "none" reads no file. */
  configFile?: string;
  /** ssh's -i. */
  identityFiles?: string[];
  /** ssh's -o, each `Key=Value`. The first value wins, and all win over the config files. */
  sshOptions?: string[];
  /** @internal Like `sshOptions`, but only for what the config files leave unset: a command's own defaults. */
  fallbackOptions?: string[];
  /** @internal Hints speak of these options, and not of a terminal. */
  fromProgram?: boolean;
  /** By default, builtin unless the host needs something that only the system's ssh has. */
  transport?: 'builtin' | 'openssh';
  /** The program of the openssh transport, which naming it chooses. */
  sshProgram?: string;
  /**
   * What to do about a host whose key is not known: refuse it, ask the prompter, or record the key. Each refuses a
   * key that has changed. A function decides in place of known_hosts, and only `true` accepts. By default
   * StrictHostKeyChecking decides, as it always does for a jump host.
   */
  hostKeyPolicy?: 'strict' | 'ask' | 'accept-new' | ((key: HostKey) => boolean | Promise<boolean>);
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
  readonly config: HostConfig;
  /** Whether the last login could be repeated with no person: no one-time code, no key that wants a touch. */
  readonly repeatable: boolean;
  /** Rejects with a LoginError when trying again cannot help, else with a ConnectError. */
  connect(options?: ConnectOptions): Promise<Connection>;
}

/** What the system's ssh needs in order to reach a host. */
export interface OpenSshTarget {
  name: string;
  config: HostConfig;
  program: string;
  /** The user's -F, -i and -o, and the destination's user and port. The host's name is not among them. */
  args: string[];
  env: NodeJS.ProcessEnv;
  prompter: Prompter;
  report(type: LoginEvent['type'], text: string): void;
}

export interface ResolvedHost extends Host {
  /** What the next connection will try. A login can still find that it needs the system's ssh. */
  readonly transport: Connection['transport'];
  readonly openSsh: OpenSshTarget;
}
