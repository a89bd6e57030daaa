const SIZE_UNITS = ['KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];

/** "512 B", "3.1 MiB", "112 GiB". */
export function formatBytes(bytes: number): string {
  if (bytes < 1023.5) return `${Math.round(bytes)} B`;
  let value = bytes / 1024;
  let unit = 0;
  for (; value >= 1023.5 && unit < SIZE_UNITS.length - 1; unit++) value /= 1024;
  return `${value.toFixed(value < 99.95 ? 1 : 0)} ${SIZE_UNITS[unit]}`;
}

export function formatRate(bytesPerSecond: number): string {
  return `${formatBytes(bytesPerSecond)}/s`;
}

/** "0.4 ms", "150 ms", "4.3 s", "2 min 05 s", "1 h 20 min". */
export function formatDuration(ms: number): string {
  if (ms < 999.5) return `${ms.toFixed(ms < 9.95 ? 1 : 0)} ms`;
  if (ms < 59_950) return `${(ms / 1000).toFixed(1)} s`;
  const seconds = Math.round(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  const twoDigits = (n: number): string => String(n % 60).padStart(2, '0');
  return minutes < 60
    ? `${minutes} min ${twoDigits(seconds)} s`
    : `${Math.floor(minutes / 60)} h ${twoDigits(minutes)} min`;
}

/** "1 file", "2,000 files". */
export function formatCount(count: number, noun: string, plural = `${noun}s`): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ',')} ${count === 1 ? noun : plural}`;
}
