import { Box, Text } from 'ink';
import { createContext, type ReactElement, useContext, useEffect, useState } from 'react';
import { useTerminalSize } from '../hooks.js';
import { widthOf } from './width.js';

/**
 * Lines by the placeholder that stands for them in Ink's frame, for whoever paints it to put back. Ink takes each line
 * apart into styled characters, which costs several times more than all the rest of a frame.
 */
export const ReadyLines = createContext<Map<string, readonly string[]> | undefined>(undefined);

/** Whole rows of a view, already laid out and coloured. A line that is too wide is cut, never wrapped. */
export function Lines({ lines }: { lines: readonly string[] }): ReactElement {
  const ready = useContext(ReadyLines);
  const { columns } = useTerminalSize();
  const [placeholder] = useState(() => Math.random().toString(36).slice(2));
  useEffect(() => () => void ready?.delete(placeholder), [ready, placeholder]);
  if (ready && lines.length > 0 && [placeholder, ...lines].every((line) => widthOf(line) <= columns)) {
    ready.set(placeholder, lines);
    return <Text>{placeholder}</Text>;
  }
  return (
    <Box flexDirection="column">
      {lines.map((line, row) => (
        // biome-ignore lint/suspicious/noArrayIndexKey: a line's identity is its row.
        <Text key={row} wrap="truncate">
          {line || ' '}
        </Text>
      ))}
    </Box>
  );
}
