/** Runs a program with no input, and no output but perhaps its complaints. Undefined if it could not start, or was killed. */
export async function exitStatusOf(
  program: string,
  args: string[],
  env: NodeJS.ProcessEnv,
  stderr: 'ignore' | 'inherit' = 'ignore',
): Promise<number | undefined> {
  const { spawn } = await import('node:child_process');
  return new Promise((resolve) => {
    spawn(program, args, { env, stdio: ['ignore', 'ignore', stderr] })
      .on('error', () => resolve(undefined))
      .on('exit', (status) => resolve(status ?? undefined));
  });
}
