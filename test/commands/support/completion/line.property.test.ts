import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseLine, SHELLS } from '../../../../src/commands/support/completion/line.js';
import { quoteForBash } from '../../../../src/commands/support/completion/replies.js';
import { must } from '../../../support/process.js';
import { seeded } from '../../../support/property.js';

const text = fc.string({ unit: fc.constantFrom(...'ab é\'"\\$`!~/<>{}*#=;&()') });
const quotedWord = fc
  .tuple(text, fc.constantFrom('', "'", '"'))
  .map(([name, quote]) => [`x${name}`, `${quote}x${quoteForBash(name, quote)}${quote}`]);

test('any line is read, and yields no more than it holds', () => {
  const property = fc.property(
    fc.oneof(text, fc.string({ unit: 'binary' })),
    fc.constantFrom(...SHELLS),
    (line, shell) => {
      const { words, current } = parseLine(line, shell, {});
      expect(words.join('').length + current.length).toBeLessThanOrEqual(line.length);
    },
  );
  fc.assert(property, seeded(1000));
});

test('a quoted name is read back as it was, by tsh and by bash', async () => {
  const samples = fc.sample(quotedWord, seeded(500));
  const names = samples.map(([name]) => name);
  const line = samples.map(([, typed]) => typed).join(' ');
  expect(parseLine(`tsh ${line} `, 'bash', { a: 'variable' }).words).toEqual(names);
  expect(await must('bash', [], { input: `printf '%s\\n' ${line}` })).toBe(`${names.join('\n')}\n`);
});
