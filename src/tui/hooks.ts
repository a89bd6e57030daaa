import { useStdout } from 'ink';
import { createContext, useEffect, useState } from 'react';

/** Whether keys reach the view, and so whether to show which ones work: `useContext(HasKeyboard)`. */
export const HasKeyboard = createContext(true);

/** Takes a fresh sample on a timer, so that drawing costs the same however fast the work goes. */
export function useSample<T>(sample: () => T, everyMs = 250): T {
  const [value, setValue] = useState(sample);
  useEffect(() => {
    const timer = setInterval(() => setValue(sample), everyMs);
    return () => clearInterval(timer);
  }, [sample, everyMs]);
  return value;
}

/** The terminal's size, kept current. A view has `rows - 1` lines; a taller one is cut. */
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
