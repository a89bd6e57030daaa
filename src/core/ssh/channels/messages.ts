import { toBytes } from '../../base/bytes.js';

/** The connection protocol's message numbers (RFC 4254, section 9). */
export const Message = {
  globalRequest: 80,
  requestSuccess: 81,
  requestFailure: 82,
  channelOpen: 90,
  openConfirmation: 91,
  openFailure: 92,
  windowAdjust: 93,
  data: 94,
  extendedData: 95,
  eof: 96,
  close: 97,
  channelRequest: 98,
  channelSuccess: 99,
  channelFailure: 100,
} as const;

/** A uint32, a boolean or a string (RFC 4251, section 5). */
export type Field = number | boolean | string | Buffer;

export function encodeFields(fields: Field[]): Buffer {
  const pieces: Buffer[] = [];
  for (const field of fields) {
    if (typeof field === 'number') pieces.push(uint32(field));
    else if (typeof field === 'boolean') pieces.push(Buffer.of(Number(field)));
    else {
      const bytes = typeof field === 'string' ? toBytes(field) : field;
      pieces.push(uint32(bytes.length), bytes);
    }
  }
  return Buffer.concat(pieces);
}

export function encodeMessage(type: number, fields: Field[]): Buffer {
  return Buffer.concat([Buffer.of(type), encodeFields(fields)]);
}

function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
