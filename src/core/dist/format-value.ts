import { inspect } from 'node:util';

const WHOLE_ON_ONE_LINE = {
  depth: null,
  breakLength: Infinity,
  compact: true,
  maxArrayLength: null,
  maxStringLength: null,
};

/** A value as a line of output: a string as it is, JSON where that loses nothing, and else as Node shows it. */
export function formatValue(value: unknown): string {
  if (typeof value === 'string') return value;
  if (isJson(value, [])) return JSON.stringify(value);
  if (Buffer.isBuffer(value)) return `<Buffer ${value.toString('hex')}>`;
  return value instanceof Error ? `[${String(value)}]` : inspect(value, WHOLE_ON_ONE_LINE);
}

function isJson(value: unknown, parents: object[]): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean';
  if (value === null) return true;
  const plain = Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
  const path = [...parents, value];
  return plain && !parents.includes(value) && Object.values(value).every((part) => isJson(part, path));
}
