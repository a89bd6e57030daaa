import { type ReactElement, useCallback } from 'react';
import { useSample, useTerminalSize } from '../hooks.js';
import { Lines } from '../parts/lines.js';
import { frame } from './frame.js';
import type { Progress } from './progress.js';

interface Props {
  title: string;
  subject: string;
  progress: Progress;
}

export function distView(props: Props): ReactElement {
  return <DistView {...props} />;
}

function DistView({ title, subject, progress }: Props): ReactElement {
  const sample = useSample(useCallback(() => progress.sample(), [progress]));
  return <Lines lines={frame(sample, { title, subject, ...useTerminalSize() })} />;
}
