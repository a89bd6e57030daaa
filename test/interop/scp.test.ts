import { expect, test } from 'vitest';
import { runRegress } from './regress.js';

test.concurrent.for(['scp.sh', 'scp-uri.sh', 'scp3.sh'])(
  "OpenSSH's %s passes with tsh as scp",
  { timeout: 300_000 },
  async (script) => {
    const { status, output } = await runRegress(script, 'scp');
    expect(status, output).toBe(0);
    expect(output).toMatch(/^ok scp/m);
  },
);
