import { basename } from 'node:path';

/** What may stand unquoted in any shell, as a command and in a function's name. */
export const PLAIN_NAME = /^\w[\w.+-]*$/;

/** Where Teleport's client has the name tsh, this one is linked under another, which help and errors must use. */
export function programName(path = ''): string {
  const name = basename(path);
  return PLAIN_NAME.test(name) && name !== 'main.js' ? name : 'tsh';
}
