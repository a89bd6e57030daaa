import { once } from 'node:events';
import { expect, test } from 'vitest';
import { startDropbear } from '../../../support/dropbear.js';
import { connectionConformance, connectTo } from '../conformance.js';

connectionConformance('builtin');

// On Dropbear, because sshd passes no signal to a session of root's, and the tests may run as root.
test('a signal reaches a program whose input has ended', async () => {
  const session = await (await connectTo(await startDropbear(), 'near')).exec('echo up; exec sleep 100');
  await once(session.end(), 'data');
  session.signal('TERM');
  expect(await session.exited).toEqual({ signal: 'TERM' });
});
