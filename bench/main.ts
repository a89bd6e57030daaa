// npm run bench -- [--runs N] [PREFIX...]: runs the cases whose names ("cp/50ms") begin with a prefix, or all.
import { readdirSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { cleanUp, isolateEnvironment } from '../test/support/scratch.js';

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '3' } },
  allowPositionals: true,
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => cleanUp().then(() => process.exit(130)));

console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}, medians of ${values.runs}\n`);
console.log('| Work | Measured | Result | Target |\n|---|---|---|---|');
for (const suite of readdirSync('bench/suites').map((file) => file.replace(/\.ts$/, ''))) {
  // A suite's default export maps each case's name to `async ({ runs }) => void`.
  const { default: cases } = await import(`./suites/${suite}.ts`);
  for (const [name, runCase] of Object.entries(cases)) {
    if (positionals.length > 0 && !positionals.some((prefix) => `${suite}/${name}`.startsWith(prefix))) continue;
    isolateEnvironment();
    try {
      await runCase({ runs: Number(values.runs) });
    } finally {
      await cleanUp();
    }
  }
}
