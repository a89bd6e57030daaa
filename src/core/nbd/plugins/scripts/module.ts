import { readFile, realpath } from 'node:fs/promises';
import { SourceMap } from 'node:module';
import { basename, dirname, extname } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Plugin as BundlerPlugin } from 'esbuild';
import { bundleModule } from '../../../base/bundle-module.js';
import { describeCause, TshError } from '../../../base/errors.js';
import { decodeTextFile, quoted } from '../../../base/text.js';
import { DiskError } from '../../device.js';
import { param } from '../../params.js';
import { defineFilter, definePlugin } from '../../plugin.js';

export interface UserModule {
  exports: Record<string, unknown>;
  /** What was thrown, with the user's file and line where the stack shows them. */
  explain(thrown: unknown): string;
}

/** What `import ... from 'tsh'` gives a script, wherever the script lies. */
const API = { definePlugin, defineFilter, param, DiskError };
const API_KEY = 'tsh.script-api';

/** Compiles a user's JavaScript or TypeScript, with its own local imports, and runs it. */
export async function importModule(script: string): Promise<UserModule> {
  const path = await realpath(script).catch(() => script);
  const [url, file, folder] = [pathToFileURL(path).href, path, dirname(path)].map((text) => JSON.stringify(text));
  const define = {
    'import.meta.url': url,
    'import.meta.filename': file,
    'import.meta.dirname': folder,
    __filename: file,
    __dirname: folder,
  } as Record<string, string>;
  const { code, sourceMap } = await bundleModule(path, { requireFrom: path, define, plugins: [userCode(path)] });
  const explain = (thrown: unknown): string => {
    const message = (thrown as Error | undefined)?.message;
    const cause = thrown instanceof Error || typeof message !== 'string' ? describeCause(thrown) : message;
    return cause + placeOf(thrown, encodeURI(basename(path)), sourceMap);
  };
  Object.assign(globalThis, { [Symbol.for(API_KEY)]: API });
  try {
    return { exports: await import(`data:text/javascript,${encodeURIComponent(`${code}// ${url}`)}`), explain };
  } catch (cause) {
    throw new TshError(`load ${quoted(script)}: ${explain(cause)}`, { cause });
  }
}

function placeOf(thrown: unknown, bundleName: string, sourceMap: string): string {
  const frames = thrown instanceof Error ? thrown.stack?.split(/\n +at /).slice(1) : undefined;
  const frame = frames?.find((frame) => [bundleName, 'data'].some((name) => `(${frame}`.includes(`(${name}:`)));
  const [, line, column] = /:(\d+):(\d+)\)?$/.exec(frame ?? '') ?? [];
  if (!line) return '';
  const found = new SourceMap(JSON.parse(sourceMap)).findEntry(Number(line) - 1, Number(column) - 1);
  return 'originalSource' in found && found.originalSource
    ? ` (${basename(found.originalSource)}:${found.originalLine + 1})`
    : '';
}

function userCode(entry: string): BundlerPlugin {
  return {
    name: 'user-code',
    setup(bundler) {
      bundler.onResolve({ filter: /^tsh$/ }, ({ path }) => ({ path, namespace: 'tsh' }));
      bundler.onLoad({ filter: /^/, namespace: 'tsh' }, () => ({
        contents: `export const { ${Object.keys(API)} } = globalThis[Symbol.for('${API_KEY}')];`,
      }));
      // Installed packages stay where they are, with their data files and native parts.
      bundler.onResolve({ filter: /^[^./]/ }, async ({ path, kind, resolveDir, pluginData }) => {
        if (pluginData === 'asking' || kind === 'entry-point') return undefined;
        const found = await bundler.resolve(path, { kind, resolveDir, pluginData: 'asking' });
        if (found.external || !found.path.includes('/node_modules/')) return undefined;
        return { path: kind === 'require-call' ? found.path : pathToFileURL(found.path).href, external: true };
      });
      bundler.onLoad({ filter: /^/, namespace: 'file' }, async ({ path }) => {
        const isJavaScript = /^\.[cm]?js$/.test(extname(path));
        // A script that is run by its #! line often has no extension.
        if (!isJavaScript && !/^\.[cm]?ts$/.test(extname(path)) && path !== entry) return undefined;
        return { contents: decodeTextFile(await readFile(path)), loader: isJavaScript ? 'js' : 'ts' };
      });
    },
  };
}
