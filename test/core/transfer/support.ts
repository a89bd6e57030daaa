import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { copy } from '../../../src/core/transfer/copy.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

export const MiB = 2 ** 20;

/** A source folder with `files`, an empty target folder, and copies between them in either direction. */
export function bench(files = {}) {
  const root = scratchFolder();
  const [from, to, stateFolder] = ['from', 'to', 'state'].map((name) => join(root, name));
  for (const folder of [from, to]) mkdirSync(folder);
  writeFiles(from, files);
  const begin = (direction, host, name, options = {}) => {
    const [source, target] = [{ path: `${from}/${name}` }, { path: to }];
    (direction === 'up' ? target : source).host = host;
    const transfer = copy([source], target, { recursive: true, stateFolder, ...options });
    const events = [];
    transfer.subscribe((event) => events.push(event));
    const finished = transfer.done.then((summary) => ({
      ...summary,
      events,
      errors: summary.failures.map(({ error }) => error.message.replaceAll(`${root}/`, '')),
      warnings: events.filter(({ type }) => type === 'warning').map(({ text }) => text),
    }));
    return { transfer, finished };
  };
  return { root, from, to, stateFolder, begin, copy: (...args) => begin(...args).finished };
}
