import { ignore } from '../../base/async.js';
import { describeCause, errorCode } from '../../base/errors.js';
import { DiskError, type Layer } from '../device.js';
import { param } from '../params.js';
import { type Below, type ClientContext, defineFilter } from '../plugin.js';
import { duration } from './support/params.js';
import { intercept, type Outcome, type Request } from './support/requests.js';
import { refusesFastZero, retrying } from './support/retrying.js';

export default defineFilter({
  name: 'retry',
  summary: 'After a failure, close the disk below, open it again and repeat the request',
  params: {
    retries: param.integer('How many more times to try', 0, 1000).default(5),
    'retry-delay': duration('The first wait; 2 s by default').optional(),
    'retry-exponential': param.boolean('Double the wait each time').default(true),
    'retry-readonly': param.boolean('Open it again read-only').default(false),
  },
  async connect(below, config, client) {
    const { retries, 'retry-delay': delayMs = 2000, 'retry-readonly': readonly } = config;
    const policy = { retries, delayMs, growth: config['retry-exponential'] ? 2 : 1 };
    const first = await retrying('open', policy, client, below.open);
    const disk = new Reopening(first, below, client, readonly);
    const device = intercept(first, (request) => {
      let failedOn: Opening | undefined;
      const isFinal = (error: unknown): boolean =>
        refusesFastZero(request, error) || (disk.turnedReadonly && errorCode(error) === 'EROFS');
      return retrying(request.kind, { ...policy, isFinal }, client, () => {
        failedOn = disk.otherThan(failedOn);
        return send(failedOn, request);
      });
    });
    return { ...device, close: () => disk.settled() };
  },
});

interface Opening {
  layer: Promise<Layer>;
  requests: Set<Promise<unknown>>;
}

function send({ layer, requests }: Opening, request: Request): Promise<Outcome> {
  const sent = layer.then(request.send);
  requests.add(sent);
  return sent.finally(() => requests.delete(sent));
}

/** The disk below. However many requests fail on one opening, it is opened again once. */
class Reopening {
  turnedReadonly = false;
  private current: Opening;

  constructor(
    private readonly first: Layer,
    private readonly below: Below,
    private readonly client: ClientContext,
    private readonly thenReadonly: boolean,
  ) {
    this.current = { layer: Promise.resolve(first), requests: new Set() };
  }

  otherThan(failed: Opening | undefined): Opening {
    if (failed === this.current) this.current = { layer: this.reopen(failed), requests: new Set() };
    return this.current;
  }

  settled(): Promise<unknown> {
    return this.current.layer.catch(ignore);
  }

  private async reopen({ layer, requests }: Opening): Promise<Layer> {
    // A write still under way on the old one must not land after a newer one.
    await Promise.allSettled(requests);
    const old = await layer.catch(ignore);
    await old?.close().catch((error) => this.client.log.debug(`retry: close: ${describeCause(error)}`));
    this.turnedReadonly = this.thenReadonly;
    const fresh = await this.below.open({ readonly: this.client.readonly || this.thenReadonly });
    if (fresh.size >= this.first.size) return fresh;
    await fresh.close();
    throw new DiskError('EIO', `the disk shrank from ${this.first.size} to ${fresh.size} bytes`);
  }
}
