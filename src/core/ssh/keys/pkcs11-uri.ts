import { toBytes } from '../../base/bytes.js';
import { quoted } from '../../base/text.js';

const PATH_ATTRIBUTES = [
  'token',
  'manufacturer',
  'serial',
  'model',
  'library-manufacturer',
  'library-description',
  'library-version',
  'slot-manufacturer',
  'slot-description',
  'slot-id',
  'object',
  'type',
  'id',
] as const;
const QUERY_ATTRIBUTES = ['module-path', 'module-name', 'pin-value', 'pin-source'] as const;

export type Pkcs11Attribute = (typeof PATH_ATTRIBUTES)[number] | (typeof QUERY_ATTRIBUTES)[number];
export type Pkcs11Uri = Partial<Record<Pkcs11Attribute, Buffer>>;

/** RFC 7512. As in p11-kit, any attribute may stand on either side of the `?`. Errors never quote a value. */
export function parsePkcs11Uri(uri: string): Pkcs11Uri {
  const [, path = '', query = ''] = /^pkcs11:([^?]*)\??(.*)$/s.exec(uri) ?? [];
  const parsed: Pkcs11Uri = {};
  for (const attribute of [...path.split(';'), ...query.split(/[&;]/)].filter(Boolean)) {
    const [, written, value = ''] = /^([^=]*)=(.*)$/s.exec(attribute) ?? [];
    if (written === undefined) throw new Error('an attribute has no value');
    // To ignore one would match keys that were not meant (section 2.5).
    const name = [...PATH_ATTRIBUTES, ...QUERY_ATTRIBUTES].find((known) => known === written.toLowerCase());
    if (!name) throw new Error(`there is no attribute ${quoted(written)}`);
    if (parsed[name]) throw new Error(`${name} is given twice`);
    if (/%(?![0-9a-f]{2})/i.test(value)) throw new Error(`a % in ${name} is not followed by two hex digits`);
    const pieces = value.split(/%(..)/).map((piece, index) => (index % 2 ? Buffer.from(piece, 'hex') : toBytes(piece)));
    parsed[name] = Buffer.concat(pieces);
  }
  return parsed;
}

/** The URI as messages may show it. */
export function withoutPin(uri: string): string {
  return uri.startsWith('pkcs11:') ? uri.replace(/(pin[-_]?value=)[^&]*/gi, '$1...') : uri;
}
