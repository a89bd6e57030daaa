import { fromBytes, toBytes } from '../base/bytes.js';

/** Unlike decodeURIComponent, this keeps bytes that are not UTF-8, and a % that begins no escape. */
export function percentDecode(text: string): string {
  const toByte = (_: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  return fromBytes(
    Buffer.from(
      toBytes(text)
        .toString('latin1')
        .replace(/%([\da-f]{2})/gi, toByte),
      'latin1',
    ),
  );
}
