import { Box, Text } from 'ink';
import type { ReactElement } from 'react';

/** Lines that are already laid out and coloured. One that is too wide is cut, never wrapped. */
export function Lines({ lines }: { lines: readonly string[] }): ReactElement {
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
