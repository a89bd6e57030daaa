import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { resolveHost } from '../../../../src/core/ssh/resolve.js';
import { startSshd } from '../../../support/sshd.js';

test('a key from the config logs in, and logs in again', async () => {
  const sshd = await startSshd();
  const host = await resolveHost('near', { configFile: sshd.config });
  for (const extra of [false, true]) {
    const connection = await host.connect({ extra });
    expect(await text(await connection.exec('echo hello'))).toBe('hello\n');
    connection.close();
  }
});
