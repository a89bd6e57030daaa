import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { duration } from './support/params.js';
import { intercept } from './support/requests.js';
import { refusesFastZero, retrying } from './support/retrying.js';

export default defineFilter({
  name: 'retry-request',
  summary: 'Send a request that failed again',
  params: {
    'retry-request-retries': param.integer('How many more times to try', 0, 1000).default(2),
    'retry-request-delay': duration('The wait before each; 2 s by default').optional(),
    'retry-request-open': param.boolean('Try opening the disk again, too').default(true),
  },
  async connect(below, config, client) {
    const policy = {
      retries: config['retry-request-retries'],
      delayMs: config['retry-request-delay'] ?? 2000,
      growth: 1,
    };
    const next = await retrying(
      'open',
      { ...policy, isFinal: () => !config['retry-request-open'] },
      client,
      below.open,
    );
    return intercept(next, (request) => {
      const isFinal = (error: unknown): boolean => refusesFastZero(request, error);
      return retrying(request.kind, { ...policy, isFinal }, client, () => request.send(next));
    });
  },
});
