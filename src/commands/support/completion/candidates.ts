/** One thing that Tab may add. It only ever adds, so that ~, variables and quotes stay as they were typed. */
export interface Candidate {
  /** What is missing from the word. */
  rest: string;
  /** What a list shows. */
  label: string;
  help?: string;
}

export type Choice = string | [label: string, help: string];

/** The choices that begin with what is typed. */
export function startingWith(typed: string, choices: Iterable<Choice>, { anyCase = false } = {}): Candidate[] {
  const fold = (text: string): string => (anyCase ? text.toLowerCase() : text);
  return Array.from(choices).flatMap((choice) => {
    const [label, help] = typeof choice === 'string' ? [choice] : choice;
    return fold(label).startsWith(fold(typed)) ? { rest: label.slice(typed.length), label, help } : [];
  });
}

/** Whether the word goes on, so that no space should follow: a folder, `host:`, `key=`. */
export function isOpen({ label }: Candidate): boolean {
  return /[/:=]$/.test(label);
}

/** The item of a list with commas that is being typed. */
export function lastItem(list: string): string {
  return list.slice(list.lastIndexOf(',') + 1);
}
