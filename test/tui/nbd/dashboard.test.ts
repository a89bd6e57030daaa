import { stripVTControlCharacters } from 'node:util';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../../src/core/base/bytes.js';
import { Activity } from '../../../src/core/nbd/server/activity.js';
import { Dashboard } from '../../../src/tui/nbd/dashboard.js';
import { widthOf } from '../../../src/tui/parts/width.js';

const title = 'tsh nbd serve';
const uri = 'nbd+unix:///?socket=/tmp/tsh-nbd-123456/socket';
const plain = (lines) => stripVTControlCharacters(lines.join('\n'));

function busy(clients) {
  const activity = new Activity();
  const dashboard = new Dashboard({ title, uri, layers: ['cow', 'ssh'], readonly: false, activity });
  dashboard.sample(0);
  for (let id = 1; id <= clients; id++) {
    const peer = { family: 'ipv6', address: '::1', port: 4000 + id };
    activity.clients.add({
      id,
      peer,
      exportName: '盘\x1b[2J',
      tls: true,
      diskSize: GiB,
      bytesRead: MiB,
      bytesWritten: 0,
      inFlight: 3,
    });
  }
  Object.assign(activity, {
    diskSize: GiB,
    bytesRead: 10 * MiB,
    requests: 40,
    busyMs: 2000,
    errors: 1,
    lastError: 'bad\nnews',
  });
  activity.touch('reads', 0, GiB / 2, GiB);
  dashboard.sample(1000);
  return dashboard;
}

test('it shows rates, requests in flight, latency, errors and clients, with outside text made harmless', () => {
  const text = plain(busy(2).lines(80, 24));
  expect(text).toMatch(/^tsh nbd serve · cow → ssh · 1.0 GiB.*\nnbd\+unix:\S+socket\n\nread +10.0 MiB\/s +10.0 MiB/);
  expect(text).toContain('40 requests/s · 6 in flight · latency 50 ms · 1 error\nlast error: bad\\012news');
  expect(text).toMatch(/#2 {2}\[::1\]:4002 {2}TLS {2}盘\\033\[2J +1.0 MiB +0 B +3$/);
});

test('the map lights up where the disk is touched, and fades', () => {
  const dashboard = busy(1);
  expect(plain(dashboard.lines(47, 24))).toContain(
    `reads  ${'█'.repeat(20)}${'·'.repeat(20)}\nwrites ${'·'.repeat(40)}`,
  );
  dashboard.sample(60_000);
  expect(plain(dashboard.lines(47, 24))).toContain(`reads  ${'░'.repeat(20)}·`);
});

test.each([
  [40, 20],
  [80, 24],
  [200, 60],
])('thirty clients fit in %d columns and %d rows, and the URI is whole', (columns, rows) => {
  const lines = busy(30).lines(columns, rows);
  expect(Math.max(...lines.map(widthOf))).toBeLessThanOrEqual(columns);
  expect(lines.length).toBeLessThan(rows);
  expect(plain(lines).replaceAll('\n', '')).toContain(uri);
  expect(plain(lines)).toMatch(/and \d+ more$/);
});

test('an empty disk with no traffic shows no NaN', () => {
  const activity = Object.assign(new Activity(), { diskSize: 0 });
  const dashboard = new Dashboard({ title, uri, layers: ['null'], readonly: true, activity });
  dashboard.sample(0);
  expect(plain(dashboard.lines(80, 24))).not.toMatch(/NaN|Infinity|undefined/);
});
