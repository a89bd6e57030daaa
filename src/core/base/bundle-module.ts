import { stat } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import type { BuildFailure, BuildOptions } from 'esbuild';
import { describeCause, TshError } from './errors.js';
import { quoted } from './text.js';

export interface BundledModule {
  /** One ES module, which imports only Node's own modules. Stack traces call it by the file's base name. */
  code: string;
  sourceMap: string;
}

export interface BundleOptions extends Pick<BuildOptions, 'define' | 'plugins'> {
  /** The file from which require() looks for what could not be bundled. By default, the folder where the code runs. */
  requireFrom?: string;
  /** The oldest Node that must run it, such as "node16". By default, this one. */
  target?: string;
}

/** A user's JavaScript or TypeScript file, together with all that it imports. */
export async function bundleModule(path: string, options: BundleOptions = {}): Promise<BundledModule> {
  const { requireFrom, target, define, plugins } = options;
  const from = requireFrom ? JSON.stringify(resolve(requireFrom)) : 'process.cwd() + "/"';
  try {
    await stat(path);
    const { build } = await import('esbuild');
    const { outputFiles } = await build({
      entryPoints: [resolve(path)],
      outfile: 'bundle.mjs',
      write: false,
      bundle: true,
      format: 'esm',
      platform: 'node',
      target: target ?? `node${process.versions.node}`,
      sourcemap: 'external',
      sourcesContent: false,
      logLevel: 'silent',
      define,
      plugins,
      // Bundled CommonJS still calls require() for Node's own modules.
      banner: { js: `import{createRequire as __requireFrom}from'node:module';const require=__requireFrom(${from});` },
    });
    const text = (ending: string): string => outputFiles.find((file) => file.path.endsWith(ending))?.text ?? '';
    return { code: `${text('.mjs')}//# sourceURL=${encodeURI(basename(path))}\n`, sourceMap: text('.map') };
  } catch (error) {
    const first = (error as Partial<BuildFailure>).errors?.[0];
    const place = first?.location ? `${first.location.file}:${first.location.line}: ` : '';
    throw new TshError(`load ${quoted(path)}: ${first ? place + first.text : describeCause(error)}`, { cause: error });
  }
}
