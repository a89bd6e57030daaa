import type { TunnelSnapshot } from '../../core/forward/events.js';
import type { Forwarder, ForwarderSnapshot } from '../../core/forward/forwarder.js';
import { RateMeter } from '../parts/rate-meter.js';

const KEPT_PROBLEMS = 3;
const PING_EVERY_MS = 2000;

export interface Problem {
  at: Date;
  text: string;
  /** How often it has happened. */
  times: number;
}

export interface TunnelSample extends TunnelSnapshot {
  sentRate: number;
  receivedRate: number;
  /** The rate both ways together, oldest first. */
  history: number[];
}

export interface Sample extends ForwarderSnapshot {
  /** By `performance.now()`. */
  now: number;
  tunnels: TunnelSample[];
  problems: Problem[];
}

/** What the view remembers between frames: rates and the last errors. */
export class Dashboard {
  private readonly meters = new Map<number, [sent: RateMeter, received: RateMeter]>();
  private problems: Problem[] = [];
  private pingedAt = 0;

  constructor(private readonly forwarder: Forwarder) {}

  /** One that repeats is counted, so that it does not push the others out. */
  note(text: string): void {
    const times = (this.problems.find((problem) => problem.text === text)?.times ?? 0) + 1;
    const others = this.problems.filter((problem) => problem.text !== text);
    this.problems = [...others, { at: new Date(), text, times }].slice(-KEPT_PROBLEMS);
  }

  readonly sample = (): Sample => {
    const now = performance.now();
    if (now - this.pingedAt >= PING_EVERY_MS) {
      this.pingedAt = now;
      void this.forwarder.uplink.ping();
    }
    const status = this.forwarder.status();
    return { ...status, now, tunnels: status.tunnels.map((tunnel) => this.withRates(tunnel)), problems: this.problems };
  };

  private withRates(tunnel: TunnelSnapshot): TunnelSample {
    const [sent, received] = this.meters.get(tunnel.tunnel) ?? [new RateMeter(), new RateMeter()];
    this.meters.set(tunnel.tunnel, [sent, received]);
    sent.record(tunnel.sent);
    received.record(tunnel.received);
    const history = sent.history.map((rate, i) => rate + (received.history[i] ?? 0));
    return { ...tunnel, sentRate: sent.rate, receivedRate: received.rate, history };
  }
}
