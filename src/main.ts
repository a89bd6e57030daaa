import { version } from './core/base/version.js';

if (process.argv.length === 3 && process.argv[2] === '--version') {
  process.stdout.write(`tsh ${version}\n`);
} else {
  const { runProcess } = await import('./commands/support/process.js');
  await runProcess();
}
