import { SourceMap, type SourceMapping } from 'node:module';
import { basename } from 'node:path';
import { Script } from 'node:vm';
import { bundleModule } from '../base/bundle-module.js';
import { describeCause, UsageError } from '../base/errors.js';
import type { Task } from './executor.js';
import { compileTemplate } from './template.js';

/** Checks the placeholders here, before anything logs in. */
export function shellTask(command: string): Task {
  compileTemplate(command);
  return { kind: 'shell', command };
}

/** Checks the syntax here, before anything logs in. */
export function functionTask(source: string): Task {
  try {
    new Script(`(${source}\n)`);
  } catch (error) {
    throw new UsageError(`read the function: ${describeCause(error)}`, { hint: "Write it as in 'x => x * x'." });
  }
  return { kind: 'function', source };
}

export async function moduleTask(path: string): Promise<Task> {
  const { code, sourceMap } = await bundleModule(path, { target: 'node16' });
  const map = new SourceMap(JSON.parse(sourceMap));
  const bundleName = encodeURI(basename(path));
  const locate = (frame: string): string =>
    frame.replace(/(?<![^\s(])([^\s(]+):(\d+):(\d+)/, (place, file, line, column) => {
      const entry: Partial<SourceMapping> = file === bundleName ? map.findEntry(line - 1, column - 1) : {};
      const { originalSource, originalLine = 0, originalColumn = 0 } = entry;
      return originalSource ? `${originalSource}:${originalLine + 1}:${originalColumn + 1}` : place;
    });
  return { kind: 'module', code, locate };
}
