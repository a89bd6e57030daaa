import fc from 'fast-check';
import { expect, test } from 'vitest';
import { protocolFor } from '../../../src/core/dist/protocols.js';
import { seeded } from '../../support/property.js';

/** What a protocol makes of the output that `say(mark)` gives. It may give up on the worker at any point. */
function heard(task, say) {
  const protocol = protocolFor({ task });
  const mark = `\x01${/tsh[\da-f]{24}/.exec(protocol.launch)[0]}`;
  const calls = [];
  const kinds = ['ready', 'started', 'ended', 'returned', 'printed', 'pong'];
  const read = protocol.reader(
    Object.fromEntries(kinds.map((kind) => [kind, (...args) => calls.push([kind, ...args])])),
  );
  try {
    for (const piece of say(mark)) read(Buffer.from(piece));
  } catch (error) {
    calls.push(['gave up', error.message]);
  }
  return calls;
}

const functions = { kind: 'module', code: '' };
const fromFunctions = (messages) =>
  heard(functions, (mark) => [`Welcome\n${mark}2\n`, ...messages.map((message) => `${JSON.stringify(message)}\n`)]);

test('a list of tickets that only claims a length is refused', () => {
  expect(fromFunctions([['returned', { length: 2 ** 24 }]]).map(([kind]) => kind)).toEqual(['ready', 'gave up']);
});

test('whatever a worker for functions says, no more is made of it than it holds', () => {
  const types = 'Object Error Cycle Set Map Date RegExp URL BigInt Buffer ArrayBuffer Uint32Array Function'.split(' ');
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(1, -1, 1e6, 'AAAA', '', null),
      fc.array(tie('value'), { maxLength: 2 }),
      fc.record({ $: fc.constantFrom(...types), value: tie('value') }),
      fc.dictionary(fc.constantFrom('length', 'name', 'stack', 'toString', '__proto__'), tie('value'), { maxKeys: 2 }),
    ),
  }));
  const kind = fc.constantFrom('value', 'threw', 'failed', 'printed', 'pong', 'returned');
  const holds = (message) => {
    const calls = fromFunctions([message]);
    expect(calls[0]).toEqual(['ready', 2]);
    const sizes = calls.flat().map((part) => (Array.isArray(part) ? part.length : (part?.value?.byteLength ?? 0)));
    expect(Math.max(calls.length, ...sizes)).toBeLessThan(1000);
    expect(Object.keys(Object.prototype)).toEqual([]);
  };
  fc.assert(fc.property(fc.tuple(kind, value, value, value), holds), seeded(1000));
});

test("a command's output is its own, whatever it and the login script print", () => {
  const text = fc.string({ unit: fc.constantFrom('\x01tsh', 'ended 9 0', 'ready 1', '\n', '\0', 'é') });
  const holds = (greeting, jobs) => {
    const records = jobs.flatMap(([stdout, stderr], ticket) => [`ended ${ticket} 0`, stdout, stderr]);
    const calls = heard({ kind: 'shell', command: 'echo' }, (mark) =>
      [greeting, 'ready 2', ...records].map((record) => record + mark),
    );
    expect(calls.slice(1).map(([, ticket, { stdout, stderr }]) => [ticket, `${stdout}`, `${stderr}`])).toEqual(
      jobs.map((job, ticket) => [ticket, ...job]),
    );
  };
  fc.assert(fc.property(text, fc.array(fc.tuple(text, text)), holds), seeded(100));
});
