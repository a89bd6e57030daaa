import { type ReactElement, useCallback } from 'react';
import { useSample, useTerminalSize } from '../hooks.js';
import { Lines } from '../parts/lines.js';
import type { Shown } from '../screen.js';
import type { Terminal } from '../terminal.js';
import { Dashboard, type Served } from './dashboard.js';

export function showServer(terminal: Terminal, served: Served): Promise<Shown> {
  return terminal.show(<ServerView dashboard={new Dashboard(served)} />);
}

function ServerView({ dashboard }: { dashboard: Dashboard }): ReactElement {
  const { columns, rows } = useTerminalSize();
  useSample(useCallback(() => dashboard.sample(), [dashboard]));
  return <Lines lines={dashboard.lines(columns, rows)} />;
}
