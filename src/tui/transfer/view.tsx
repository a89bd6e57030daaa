import { type Key, useInput } from 'ink';
import { type ReactElement, useCallback, useContext, useReducer } from 'react';
import type { Transfer } from '../../core/transfer/transfer.js';
import { HasKeyboard, useSample, useTerminalSize } from '../hooks.js';
import { Lines } from '../parts/lines.js';
import { frame } from './frame.js';
import { press } from './keys.js';
import type { Progress } from './progress.js';

const ARROWS = ['up', 'down', 'left', 'right'] as const;

export function transferView(title: string, transfer: Transfer, progress: Progress): ReactElement {
  return <TransferView title={title} transfer={transfer} progress={progress} />;
}

function TransferView(props: { title: string; transfer: Transfer; progress: Progress }): ReactElement {
  const { title, transfer, progress } = props;
  const sample = useSample(useCallback(() => progress.sample(), [progress]));
  const [, redraw] = useReducer((presses: number) => presses + 1, 0);
  useInput((input, key) => {
    for (const name of keyNames(input, key)) press(name, transfer);
    redraw();
  });
  const layout = { title, ...useTerminalSize(), withKeys: useContext(HasKeyboard) };
  return <Lines lines={frame({ ...sample, status: transfer.status() }, layout)} />;
}

/** A key held down can arrive several times in one piece. Any other text was pasted or typed ahead, and is no key. */
function keyNames(input: string, key: Key): string[] {
  const arrow = ARROWS.find((direction) => key[`${direction}Arrow`]);
  if (arrow) return [arrow];
  return !key.ctrl && !key.meta && new Set(input).size === 1 ? [...input.toLowerCase()] : [];
}
