import fc from 'fast-check';
import { expect, test } from 'vitest';
import { getopt } from '../../../src/commands/support/getopt.js';
import { parseRemotePath } from '../../../src/commands/support/remote-path.js';
import { TshError, UsageError } from '../../../src/core/base/errors.js';
import { parseJumpHosts } from '../../../src/core/ssh/destination.js';
import { seeded } from '../../support/property.js';

const SPECS = [{ names: ['-r', '--recursive'] }, { names: ['-q'] }, { names: ['-P', '--port'], value: 'PORT' }];
const textOf = (...units) => fc.string({ unit: fc.constantFrom(...units) });

test("flags and operands are read back from each of getopt's ways to write them", () => {
  const value = textOf(...'-=rP 1').map((text) => `${text}2`);
  const piece = fc.oneof(
    value.map((word) => ({ words: [`x${word}`], operands: [`x${word}`], flags: [] })),
    fc.constantFrom(['-rq'], ['--recursive', '-q']).map((words) => ({ words, operands: [], flags: ['-r', '-q'] })),
    value.chain((port) =>
      fc
        .constantFrom([`-qP${port}`], ['-qP', port], ['-q', `--port=${port}`], ['-q', '--port', port])
        .map((words) => ({ words, operands: [], flags: ['-q', `-P${port}`] })),
    ),
  );
  const holds = (pieces, last) => {
    const all = (key) => pieces.flatMap((one) => one[key]);
    const { given, operands } = getopt([...all('words'), '--', ...last], SPECS);
    expect(given.map(({ spec, value = '' }) => spec.names[0] + value)).toEqual(all('flags'));
    expect(operands).toEqual([...all('operands'), ...last]);
  };
  fc.assert(fc.property(fc.array(piece), fc.array(value), holds), seeded());
});

test('any arguments are understood, or a usage error that is safe to print', () => {
  const holds = (argv) => {
    try {
      return getopt(argv, SPECS).operands.every((operand) => argv.includes(operand));
    } catch (error) {
      return error instanceof UsageError && !/\p{Cc}/u.test(error.message);
    }
  };
  fc.assert(fc.property(fc.array(textOf('-', '--', 'r', 'P', 'port', '=', '\x1b', '😀')), holds), seeded(500));
});

test('a remote path or a list of jump hosts names no host or user that could be an option or shell syntax', () => {
  const text = textOf(...'aaab::@@[]/%,-; \x1b', '22', '%2d', '%3b', '%e9');
  const holds = (scheme, rest) => {
    for (const parse of [(whole) => [parseRemotePath(whole)?.destination ?? { host: 'local' }], parseJumpHosts]) {
      let destinations = [];
      try {
        destinations = parse(scheme + rest);
      } catch (error) {
        expect(error).toBeInstanceOf(TshError);
      }
      for (const { host, user = 'me', port = 22 } of destinations) {
        for (const name of [host, user]) expect(name).toMatch(/^(?!-)[^;\p{Cc}]+$/u);
        expect(port >= 1 && port <= 65_535).toBe(true);
      }
    }
  };
  fc.assert(fc.property(fc.constantFrom('', 'scp://', 'ssh://'), text, holds), seeded(1000));
});
