import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';

test('where it cannot install a missing Debian package, the set-up prints the command that does, and fails', async () => {
  const programs = {
    'dpkg-query': `#!/bin/sh\nsed 's/#.*//' test/debian-packages.txt | xargs printf '%s installed\\n' | grep -v ^tmux`,
    'apt-get': '#!/bin/sh\nexit 100',
  };
  const bin = writeFiles(scratchFolder(), programs);
  for (const name of Object.keys(programs)) chmodSync(join(bin, name), 0o755);
  const { status, stderr } = await run('node', ['scripts/setup.mjs', '--system'], {
    env: { PATH: `${bin}:${process.env.PATH}` },
  });
  expect(stderr).toMatch(/^ {2}sudo sh -c 'apt-get update .* apt-get install .* --no-install-recommends tmux'$/m);
  expect(status).toBe(1);
});
