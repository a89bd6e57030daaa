const SECTOR = 512;
const PROBES = 15;

/**
 * Finds a block device's size, which stat gives as 0, as the first offset at which nothing can be read. Each round
 * asks about several offsets at once, since each may cost a round trip.
 */
export async function probeSize(hasByteAt: (offset: number) => Promise<boolean>): Promise<number> {
  let size = 0;
  for (let step = 2 ** 49; step >= SECTOR; step /= PROBES + 1) {
    const found = await Promise.all(Array.from({ length: PROBES }, (_, i) => hasByteAt(size + (i + 1) * step - 1)));
    size += step * (found.lastIndexOf(true) + 1);
  }
  return size;
}
