import { type Key, Text, useInput } from 'ink';
import { type ReactElement, useState } from 'react';
import { theme } from '../parts/theme.js';
import type { Form } from './form.js';

/** The question and what has been typed. The terminal's own cursor is hidden while a view is up. */
export function promptView(form: Form): ReactElement {
  return <PromptView form={form} />;
}

function PromptView({ form }: { form: Form }): ReactElement {
  const [, setKeyPresses] = useState(0);
  useInput((input, key) => {
    form.type(asTyped(input, key));
    setKeyPresses((count) => count + 1);
  });
  return <Text>{form.line.replaceAll('\t', ' ') + theme.accent('█')}</Text>;
}

/** Ink names a key that comes alone, and passes pasted text on as it is. */
function asTyped(input: string, key: Key): string {
  if (key.backspace || key.delete) return '\x7f';
  if (key.return) return '\r';
  if (key.tab) return '\t';
  if (key.ctrl) return input.length === 1 ? String.fromCharCode(input.charCodeAt(0) & 31) : '';
  return key.meta ? '' : input;
}
