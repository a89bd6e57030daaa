// Everything in this folder is sent to nodes as the text of a function, so a function here may use only its
// parameters and the globals of Node 16. Imports are for types alone.

export interface Codec {
  /** Something that JSON can carry. Throws for a value that cannot leave its process. */
  encode(value: unknown): unknown;
  decode(data: unknown): unknown;
}

/**
 * Values as JSON, in which `{ $: type, value }` stands for what JSON lacks. V8's own serializer would be faster,
 * but an older Node cannot read what a newer one writes.
 */
export function createCodec(): Codec {
  type Fields = Record<string, unknown>;
  const DEEPEST = 1000;
  const errorClasses = { Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError };
  const views = /^(DataView|(Uint|Int)(8|16|32)Array|Uint8ClampedArray|Float(16|32|64)Array|Big(Ui|I)nt64Array)$/;
  const tagged = ($: string, value?: unknown): Fields => ({ $, value });

  // Plain assignment to "__proto__" would change the object's class.
  const put = (object: object, key: string, value: unknown, enumerable = true): void => {
    if (enumerable && key !== '__proto__') (object as Fields)[key] = value;
    else Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
  };

  function encode(value: unknown, parents: object[]): unknown {
    if (typeof value === 'string' || typeof value === 'boolean' || value === null) return value;
    if (typeof value === 'number') {
      if (Object.is(value, -0)) return tagged('Number', '-0');
      return Number.isFinite(value) ? value : tagged('Number', String(value));
    }
    if (value === undefined) return tagged('undefined');
    if (typeof value === 'bigint') return tagged('BigInt', String(value));
    if (typeof value !== 'object') throw new TypeError(`a ${typeof value} cannot be sent between machines`);
    if (parents.includes(value)) return tagged('Cycle', parents.indexOf(value));
    if (parents.push(value) > DEEPEST) throw new RangeError(`a value may be nested at most ${DEEPEST} deep`);
    const data = encodeObject(value, (part) => encode(part, parents));
    parents.pop();
    return data;
  }

  function encodeObject(value: object, inner: (part: unknown) => unknown): unknown {
    if (Array.isArray(value)) return Array.from(value, inner);
    const type = Object.prototype.toString.call(value).slice(8, -1);
    const fields = (keys: string[]): Fields => {
      const data = {};
      for (const key of keys) put(data, key, inner((value as Fields)[key]));
      return data;
    };
    if (ArrayBuffer.isView(value)) {
      const bytes = Buffer.from(value.buffer, value.byteOffset, value.byteLength);
      return tagged(Buffer.isBuffer(value) ? 'Buffer' : type, bytes.toString('base64'));
    }
    if (type === 'Error' || value instanceof Error) {
      const known = ['name', 'message', 'stack', 'cause', 'errors'].filter((key) => key in value);
      return tagged('Error', fields([...known, ...Object.keys(value)]));
    }
    if (type === 'ArrayBuffer') return tagged(type, Buffer.from(value as ArrayBuffer).toString('base64'));
    if (type === 'Date') return tagged(type, (value as Date).toJSON());
    if (type === 'RegExp') return tagged(type, [(value as RegExp).source, (value as RegExp).flags]);
    if (type === 'URL') return tagged(type, String(value));
    if (type === 'Set') return tagged(type, Array.from(value as Set<unknown>, inner));
    if (type === 'Map') {
      const entries = Array.from(value as Map<unknown, unknown>, (entry) => entry.map(inner));
      return tagged(type, entries);
    }
    if (type !== 'Object' && type !== 'Module') throw new TypeError(`a ${type} cannot be sent between machines`);
    const data = fields(Object.keys(value));
    return '$' in data ? tagged('Object', data) : data;
  }

  function decode(data: unknown, parents: object[]): unknown {
    if (typeof data !== 'object' || data === null) return data;
    const inner = (part: unknown): unknown => decode(part, parents);
    /** A container exists before its parts do, since they may refer to it. */
    const build = <T extends object>(container: T, fill: (container: T) => void): T => {
      if (parents.push(container) > DEEPEST) throw new RangeError(`a value may be nested at most ${DEEPEST} deep`);
      fill(container);
      parents.pop();
      return container;
    };
    const withFields = (container: object, fields: Fields, hidden?: RegExp): object =>
      build(container, () => {
        for (const key of Object.keys(fields)) put(container, key, inner(fields[key]), !hidden?.test(key));
      });
    if (Array.isArray(data)) {
      return build([] as unknown[], (array) => {
        for (const part of data) array.push(inner(part));
      });
    }
    if (!('$' in data)) return withFields({}, data as Fields);
    const { $: type, value } = data as { $: string; value: never };
    if (type === 'Object') return withFields({}, value);
    if (type === 'Cycle') return parents[Number(value)];
    if (type === 'Error') {
      const errorClass = Object.values(errorClasses).find(({ name }) => name === (value as Error).name) ?? Error;
      return withFields(new errorClass(), value, /^(name|message|stack|cause|errors)$/);
    }
    if (type === 'Set') {
      return build(new Set(), (set) => {
        for (const part of value as unknown[]) set.add(inner(part));
      });
    }
    if (type !== 'Map') return decodeLeaf(type, value);
    return build(new Map(), (map) => {
      for (const [key, part] of value as unknown[][]) map.set(inner(key), inner(part));
    });
  }

  function decodeLeaf(type: string, value: string): unknown {
    if (type === 'undefined') return undefined;
    if (type === 'Number') return Number(value);
    if (type === 'BigInt') return BigInt(value);
    if (type === 'Date') return new Date(value ?? Number.NaN);
    if (type === 'RegExp') return new RegExp(value[0] as string, value[1]);
    if (type === 'URL') return new URL(value);
    const bytes = Buffer.from(String(value), 'base64');
    if (type === 'Buffer') return bytes;
    const { buffer } = new Uint8Array(bytes);
    if (type === 'ArrayBuffer') return buffer;
    const view = views.test(type) ? (globalThis as Fields)[type] : undefined;
    if (!view) throw new TypeError(`this version of Node has no type ${type}`);
    return new (view as typeof Uint8Array)(buffer);
  }

  return { encode: (value) => encode(value, []), decode: (data) => decode(data, []) };
}
