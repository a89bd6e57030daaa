import { useInput } from 'ink';
import { type ReactElement, useContext } from 'react';
import { HasKeyboard, useSample, useTerminalSize } from '../hooks.js';
import { Lines } from '../parts/lines.js';
import type { Dashboard } from './dashboard.js';
import { frame } from './frame.js';

interface Props {
  title: string;
  dashboard: Dashboard;
  quit(): void;
}

export function forwardView(props: Props): ReactElement {
  return <ForwardView {...props} />;
}

function ForwardView({ title, dashboard, quit }: Props): ReactElement {
  const sample = useSample(dashboard.sample, 500);
  useInput((input, key) => {
    if (input.toLowerCase() === 'q' && !key.ctrl && !key.meta) quit();
  });
  return <Lines lines={frame(sample, { title, ...useTerminalSize(), withKeys: useContext(HasKeyboard) })} />;
}
