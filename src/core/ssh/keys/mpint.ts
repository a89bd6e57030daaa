/** The content of an mpint for an unsigned big-endian number (RFC 4251, section 5). */
export function toMpint(unsigned: Buffer): Buffer {
  const digits = fromMpint(unsigned);
  return (digits[0] ?? 0) >= 0x80 ? Buffer.concat([Buffer.of(0), digits]) : digits;
}

export function fromMpint(mpint: Buffer): Buffer {
  const start = mpint.findIndex((byte) => byte !== 0);
  return mpint.subarray(start < 0 ? mpint.length : start);
}
