import { deferred } from '../../../src/core/base/async.js';
import { MiB } from '../../../src/core/base/bytes.js';
import { InterruptedError } from '../../../src/core/base/errors.js';

export function sampleStatus(changes = {}) {
  return {
    phase: 'copying',
    source: 'photos',
    target: 'far:/srv/backup',
    elapsedMs: 3000,
    counting: false,
    bytesTotal: 400 * MiB,
    bytesDone: 100 * MiB,
    bytesSent: 100 * MiB,
    filesTotal: 2000,
    filesDone: 1200,
    filesFailed: 0,
    active: Array.from({ length: 32 }, (_, i) => ({
      name: `写真/夏休み-${i}.raw`,
      size: 8 * MiB,
      done: (i % 8) * MiB,
    })),
    link: {
      rttMs: 150,
      connections: 4,
      requestsInFlight: 50,
      requestLimit: 56,
      requestSize: 255 * 1024,
      bytesInFlight: 50 * 255 * 1024,
      pinned: {},
    },
    bottleneck: 'link',
    ...changes,
  };
}

/** A Transfer that does what the test tells it to. */
export function fakeTransfer(changes = {}) {
  const end = deferred();
  const listeners = new Set();
  const state = sampleStatus(changes);
  return {
    state,
    done: end.promise,
    status: () => structuredClone(state),
    subscribe(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    tune(pinned) {
      const { link } = state;
      Object.assign(link, {
        pinned,
        requestLimit: pinned.requests ?? 56,
        requestSize: pinned.requestSize ?? 255 * 1024,
      });
    },
    setPaused(paused) {
      state.phase = paused ? 'paused' : 'copying';
    },
    cancel: () => end.reject(new InterruptedError()),
    emit(event) {
      for (const listener of listeners) listener(event);
    },
    fail: end.reject,
    finish: (summary = {}) =>
      end.resolve({
        filesCopied: 3,
        filesSkipped: 0,
        bytesTotal: 8 * MiB,
        bytesSent: 8 * MiB,
        elapsedMs: 2000,
        failures: [],
        ...summary,
      }),
  };
}
