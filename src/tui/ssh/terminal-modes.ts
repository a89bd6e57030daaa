/** stty's names for control characters, where SSH's is not just that name after a V. */
const CHARACTER_NAMES: Record<string, string> = { rprnt: 'VREPRINT', flush: 'VDISCARD' };
const DISABLED = 255;

/** Reads what `stty -a` prints, on Linux, macOS or BusyBox, into modes named as in RFC 4254, section 8. */
export function parseTerminalModes(listing: string): Record<string, number> {
  const modes: Record<string, number> = {};
  const flags = listing.replace(/(\w+) = (<undef>|(?:M-)?\^?.|\d+);/g, (_, name: string, value: string) => {
    if (!['min', 'time', 'line'].includes(name)) {
      modes[CHARACTER_NAMES[name] ?? `V${name.toUpperCase()}`] = characterCode(value);
    }
    return '';
  });
  const speed = Number(/speed (\d{1,9}) baud/.exec(flags)?.[1]);
  if (speed) modes.TTY_OP_ISPEED = modes.TTY_OP_OSPEED = speed;
  for (const [, off, name = ''] of flags.replace(/^.*;/gm, '').matchAll(/(?<=^|\s)(-?)([a-z]\w+)(?=\s|$)/g)) {
    modes[name.toUpperCase()] = off ? 0 : 1;
  }
  return modes;
}

function characterCode(shown: string): number {
  if (shown === '<undef>') return DISABLED;
  if (shown.length > 2 && shown.startsWith('M-')) return 0x80 | characterCode(shown.slice(2));
  return (shown.length === 2 && shown.startsWith('^') ? shown.charCodeAt(1) ^ 0x40 : shown.charCodeAt(0)) & 0xff;
}
