import { useStdout } from 'ink';
import { useEffect, useState } from 'react';

/** Takes a fresh sample on a timer, so that drawing costs the same however fast the work goes. */
export function useSample<T>(sample: () => T, everyMs = 200): T {
  const [value, setValue] = useState(sample);
  useEffect(() => {
    const timer = setInterval(() => setValue(sample), everyMs);
    return () => clearInterval(timer);
  }, [sample, everyMs]);
  return value;
}

/** The terminal's size, kept current. A view must stay shorter than `rows`, or Ink clears the scrollback. */
export function useTerminalSize(): { columns: number; rows: number } {
  const { stdout } = useStdout();
  const [, setResizes] = useState(0);
  useEffect(() => {
    const resized = (): void => setResizes((count) => count + 1);
    stdout.on('resize', resized);
    return () => void stdout.off('resize', resized);
  }, [stdout]);
  return { columns: stdout.columns || 80, rows: stdout.rows || 24 };
}
