import type { Transfer, TransferEvent, TransferSummary } from '../../core/transfer/transfer.js';
import { errorFields, writeEvent } from '../json.js';
import { Progress } from './progress.js';

const PROGRESS_EVERY_MS = 1000;

/** Writes a transfer's events (docs/progress.md). The last is `summary`, unless the whole copy fails. */
export async function reportAsJson(transfer: Transfer, stdout: NodeJS.WritableStream): Promise<TransferSummary> {
  const progress = new Progress(transfer);
  progress.sample();
  const timer = setInterval(() => writeEvent(stdout, 'progress', progressFields(progress)), PROGRESS_EVERY_MS);
  const unsubscribe = transfer.subscribe((event) => writeEvent(stdout, event.type, eventFields(event)));
  try {
    const summary = await transfer.done;
    const { filesCopied, filesSkipped, failures, bytesTotal, bytesSent } = summary;
    const counts = { filesCopied, filesSkipped, filesFailed: failures.length, bytesTotal, bytesSent };
    writeEvent(stdout, 'summary', { ...counts, elapsedMs: Math.round(summary.elapsedMs) });
    return summary;
  } finally {
    clearInterval(timer);
    unsubscribe();
  }
}

// Fields are picked by name, here and below, so that what the engine adds does not become a promise by accident.
function eventFields(event: TransferEvent): object {
  switch (event.type) {
    case 'file':
      return { source: event.source, target: event.target, size: event.size, outcome: event.outcome };
    case 'failure':
      return { path: event.path, ...errorFields(event.error) };
    case 'warning':
      return { message: event.text };
    case 'reconnecting':
      return { attempt: event.attempt, delayMs: Math.round(event.delayMs), reason: event.reason };
    case 'reconnected':
      return {};
  }
}

function progressFields(progress: Progress): object {
  const { status, rate, msLeft } = progress.sample();
  const { phase, counting, bytesTotal, bytesDone, bytesSent, filesTotal, filesDone, filesFailed, link } = status;
  return {
    phase,
    elapsedMs: Math.round(status.elapsedMs),
    totalKnown: !counting && phase !== 'connecting',
    bytesTotal,
    bytesDone,
    bytesSent,
    filesTotal,
    filesDone,
    filesFailed,
    bytesPerSecond: Math.round(rate),
    remainingMs: msLeft && Math.round(msLeft),
    bottleneck: status.bottleneck,
    link: link && {
      rttMs: Math.round(link.rttMs * 10) / 10,
      connections: link.connections,
      requestsInFlight: link.requestsInFlight,
      requestSize: link.requestSize,
      bytesInFlight: link.bytesInFlight,
    },
  };
}
