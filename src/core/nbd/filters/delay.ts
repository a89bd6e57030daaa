import { ignore, sleep } from '../../base/async.js';
import { DiskError } from '../device.js';
import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { duration, lastGiven, ranked } from './support/params.js';
import { intercept } from './support/requests.js';

export default defineFilter({
  name: 'delay',
  summary: 'Make requests wait, to act like a slow disk',
  params: {
    'delay-read': duration('Before each read').alias('rdelay').optional(),
    wdelay: ranked(duration('Before each write, zero and trim')),
    'delay-write': ranked(duration('Before each write')),
    'delay-zero': ranked(duration('Before each zero')),
    'delay-trim': ranked(duration('Before each trim')),
    'delay-extents': duration('Before each request for extents').optional(),
    'delay-cache': duration('Before each request to cache').optional(),
    'delay-fast-zero': param.boolean('If false, a fast zero fails at once instead of waiting').default(true),
    'delay-open': duration('Before a client is given the disk').optional(),
    'delay-close': duration('Before a client’s disk is closed').optional(),
  },
  configure: (config, server) => ({ config, stopping: server.signal }),
  async connect(below, { config, stopping }, client) {
    const delays = {
      read: config['delay-read'],
      write: lastGiven(config.wdelay, config['delay-write']),
      zero: lastGiven(config.wdelay, config['delay-zero']),
      trim: lastGiven(config.wdelay, config['delay-trim']),
      extents: config['delay-extents'],
      cache: config['delay-cache'],
      flush: 0,
    };
    const wait = async (ms: number | undefined, signal = client.signal): Promise<void> => {
      if (ms) await sleep(ms, signal);
    };
    await wait(config['delay-open']);
    const next = await below.open();
    const refusesFastZero = Boolean(delays.zero) && !config['delay-fast-zero'];
    const device = intercept(next, async ({ kind, flags, send }) => {
      if (flags.fast && refusesFastZero) throw new DiskError('ENOTSUP', 'delay: a zero would be delayed');
      await wait(delays[kind]);
      return send(next);
    });
    return {
      ...device,
      fastZero: next.fastZero || refusesFastZero,
      close: () => wait(config['delay-close'], stopping).catch(ignore),
    };
  },
});
