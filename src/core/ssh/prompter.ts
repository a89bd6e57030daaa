export interface Question {
  text: string;
  /** Whether the answer shows as it is typed. */
  echo: boolean;
}

/** One round of questions. All text is already free of control characters, and may hold line breaks. */
export interface Prompt {
  kind: 'passphrase' | 'pin' | 'password' | 'keyboard-interactive' | 'unknown-host' | 'confirmation';
  host: string;
  /** Shown before the questions: the server's name and instruction (RFC 4256), or a new host's fingerprint. */
  name?: string;
  instruction?: string;
  questions: Question[];
}

/** Whoever can ask a person. */
export interface Prompter {
  /** One answer a question, or undefined when there is nobody to ask or they decline. */
  ask(prompt: Prompt, signal?: AbortSignal): Promise<string[] | undefined>;
}

export const refusingPrompter: Prompter = { ask: async () => undefined };
