import { join } from 'node:path';
import { expect, test } from 'vitest';
import { must } from '../../../support/process.js';
import { scratchFolder, writeFiles } from '../../../support/scratch.js';
import { describeBlockDevice } from '../support/conformance.js';
import { startStack } from '../support/stack.js';
import { sampleContent } from '../support/test-disk.js';

const content = sampleContent();

async function archive() {
  const cwd = writeFiles(scratchFolder(), { first: 100, 'disk.img': content, last: 100 });
  await must('tar', ['-cf', 'data.tar', 'first', 'disk.img', 'last'], { cwd });
  return join(cwd, 'data.tar');
}

describeBlockDevice('the tar plugin', async () => ({ words: ['tar', await archive(), 'file=disk.img'], content }));

test('a missing archive or entry is refused before anything listens', async () => {
  await expect(startStack(['tar', await archive(), 'file=other'])).rejects.toThrow('has no entry "other"');
  await expect(startStack(['tar', 'tar=/no/such', 'file=a'])).rejects.toThrow('open "/no/such": no such file');
});
