import { LoginError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import type { HostConfig } from '../config/config.js';
import type { HostKey, LoginEvent } from '../host.js';
import type { Prompt } from '../prompter.js';

/** An agent or a token that takes this long to sign has waited for somebody. */
export const HUMAN_DELAY_MS = 1500;

/** A method, and for `publickey` the key, with which a server let us a step further. */
export interface Step {
  method: string;
  key?: Buffer;
}

/** What one login leaves for the next, so that it is quicker and reaches the same server. */
export interface Trail {
  address?: string;
  hostKey?: Buffer;
  steps: Step[];
  /** This server must be asked what it wants before it is sent a key. */
  askFirst?: boolean;
}

/** One try at logging in with the built-in transport. */
export interface Attempt {
  readonly config: HostConfig;
  readonly env: NodeJS.ProcessEnv;
  readonly extra: boolean;
  /** Whether the system's ssh can take over if the server turns out to need it. */
  readonly mayHandOver: boolean;
  readonly trail: Trail;
  readonly fromProgram: boolean;
  /** Decides in place of known_hosts. */
  readonly judgeHostKey?: (key: HostKey) => boolean | Promise<boolean>;
  /** Hosts that share this object share the keys that have been unlocked. */
  readonly person: object;
  readonly signal: AbortSignal;
  ask(prompt: Omit<Prompt, 'host'>): Promise<string[] | undefined>;
  /** Records that somebody had to act, other than by answering a prompt. */
  neededPerson(): void;
  report(type: LoginEvent['type'], text: string): void;
}

/** The host needs `feature`, which only the system's ssh has. */
export class NeedsOpenSsh extends LoginError {
  constructor(
    name: string,
    readonly feature: string,
  ) {
    super(`log in to ${quoted(name)}: the built-in transport lacks ${feature}`, {
      hint: "Use the system's ssh: install it, and do not ask for the builtin transport.",
    });
  }
}

/** A key was sent before the server had said what it wants, and the server took that badly. */
export class WrongGuess extends Error {}

export async function askHidden(
  attempt: Attempt,
  kind: Prompt['kind'],
  text: string,
  instruction?: string,
): Promise<string | undefined> {
  return (await attempt.ask({ kind, instruction, questions: [{ text, echo: false }] }))?.[0];
}
