import { expect, test } from 'vitest';
import { frame } from '../../../src/tui/forward/frame.js';
import { widthOf } from '../../../src/tui/parts/width.js';

const client = (number, host = '127.0.0.1') => ({
  client: number,
  peer: { host, port: 40_000 + number },
  target: { host: 'wiki.example', port: 443 },
  ...{ sent: 512, received: 3_000_000, open: true, since: 53_000 },
});

const tunnel = (changes) => ({
  ...{ tunnel: 1, flag: '-D', listen: { host: 'localhost', port: 1080 }, state: 'up', clients: [], total: 14 },
  ...{ sent: 2048, received: 5_000_000, sentRate: 0, receivedRate: 1_048_576, history: [] },
  ...changes,
});

const sample = (changes) => ({
  ...{ host: 'gateway', link: { state: 'up', since: 0 }, roundTripMs: 51, silentMs: 0, reconnects: 0 },
  ...{ now: 65_000, tunnels: [tunnel({})], problems: [] },
  ...changes,
});

const draw = (changes, columns = 80, rows = 24) =>
  frame(sample(changes), { title: 'tsh forward', columns, rows, withKeys: true });

test('it shows each tunnel with its state, traffic and clients, and the last errors', () => {
  const remote = {
    flag: '-R',
    listen: { host: '', port: 8080 },
    target: { host: '::1', port: 3000 },
    state: 'refused',
  };
  const problems = [{ at: new Date(2030, 0, 1, 9, 5, 0), text: 'connect to db:5432: connection refused', times: 3 }];
  expect(
    draw({ tunnels: [tunnel({ clients: [client(1)] }), tunnel(remote)], problems }).join('\n'),
  ).toMatchInlineSnapshot(`
    "tsh forward gateway                     round trip 51 ms · connected 1 min 05 s

    ● -D localhost:1080 → SOCKS                             1 open · 14 in all · up
      ↑ 2.0 KiB · 0 B/s        ↓ 4.8 MiB · 1.0 MiB/s
        127.0.0.1:40001 → wiki.example:443      ↑ 512 B     ↓ 2.9 MiB          12 s
    ✗ -R *:8080 → [::1]:3000           0 open · refused by the server, asking again
      ↑ 2.0 KiB · 0 B/s        ↓ 4.8 MiB · 1.0 MiB/s

    09:05:00 connect to db:5432: connection refused ×3
    q quit"
  `);
});

test('a link that is down or silent shows no tunnel as up', () => {
  const link = { state: 'reconnecting', reason: 'connection reset', attempt: 2, retryAt: 68_000 };
  const down = draw({ link, tunnels: [tunnel({ state: 'waiting' })] }).join('\n');
  expect(down).toMatch(/reconnecting · try 2 in 3 s\nconnection reset\n.*reconnecting$/ms);
  const silent = draw({ silentMs: 7200 }).join('\n');
  expect(silent).toContain('no answer for 7 s');
  expect(down + silent).not.toMatch(/\bup\b|●/);
});

test('a crowd of tunnels and clients with hostile and wide names fits any terminal', () => {
  const clients = Array.from({ length: 1000 }, (_, i) => client(i, '\x1b[2J漢字'.repeat(9)));
  const problems = Array(3).fill({ at: new Date(), text: '漢'.repeat(200), times: 20_000 });
  for (const count of [1, 3, 60]) {
    const tunnels = Array(count).fill(tunnel({ clients, listen: { path: `/${'漢'.repeat(35)}` }, history: [1, 5] }));
    for (const [columns, rows] of [
      [40, 6],
      [40, 24],
      [80, 10],
      [80, 24],
      [200, 60],
    ]) {
      const lines = draw({ tunnels, problems, host: 'h'.repeat(90) }, columns, rows);
      expect(lines.length).toBeLessThan(rows);
      expect(Math.max(...lines.map(widthOf))).toBeLessThan(columns);
      expect(lines.join('')).not.toMatch(/\p{Cc}|NaN|undefined/u);
    }
  }
});
