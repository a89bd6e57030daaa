import { theme } from './theme.js';
import { widthOf } from './width.js';

export type KeyHint = [keys: string, action: string];

/** "p pause  q quit", on as many lines as the width calls for. */
export function keyHints(hints: readonly KeyHint[], width: number): string[] {
  const lines: string[] = [];
  for (const [keys, action] of hints) {
    const hint = `${theme.strong(keys)} ${theme.faint(action)}`;
    const longer = `${lines.at(-1)}  ${hint}`;
    if (lines.length > 0 && widthOf(longer) <= width) lines[lines.length - 1] = longer;
    else lines.push(hint);
  }
  return lines;
}
