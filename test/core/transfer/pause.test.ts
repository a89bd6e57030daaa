import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { deferred } from '../../../src/core/base/async.js';
import { Packet } from '../../../src/core/sftp/protocol.js';
import { Flow } from '../../../src/core/transfer/flow.js';
import { oddHost } from '../../support/odd-sftp.js';
import { snapshot } from '../../support/trees.js';
import { bench, MiB } from './support.js';

test('a pause holds a block that is waiting for the rate limit', async () => {
  const flow = new Flow(() => MiB, 1000, new AbortController().signal);
  await flow.admit(1100);
  const admitted = flow.admit(1).then(() => 'admitted');
  await new Promise(setImmediate);
  flow.paused = true;
  expect(await Promise.race([admitted, sleep(1200, 'held')])).toBe('held');
  flow.paused = false;
  expect(await admitted).toBe('admitted');
});

test('a paused copy says so while it logs in again for what was in flight', async () => {
  const [asked, mayAnswer] = [deferred(), deferred()];
  let dropped = false;
  const host = oddHost(({ type, cut }) => {
    if (type === Packet.INIT && dropped) {
      asked.resolve(undefined);
      return mayAnswer.promise;
    }
    if (type !== Packet.WRITE || dropped) return undefined;
    dropped = true;
    transfer.setPaused(true);
    return cut();
  });
  const { begin, from, to } = bench({ f: 4 * MiB });
  const { transfer, finished } = begin('up', host, 'f');
  await asked.promise;
  expect(transfer.status()).toMatchObject({ phase: 'paused', link: { reconnect: { attempt: 1 } } });
  mayAnswer.resolve(undefined);
  transfer.setPaused(false);
  expect([(await finished).errors, snapshot(to)]).toEqual([[], snapshot(from)]);
});
