import { encodeFields } from './messages.js';

// RFC 4254, section 8, and RFC 8160 for IUTF8: runs of names, each from its first opcode.
const RUNS: [number, string][] = [
  [1, 'VINTR VQUIT VERASE VKILL VEOF VEOL VEOL2 VSTART VSTOP VSUSP VDSUSP VREPRINT VWERASE VLNEXT VFLUSH VSWTCH'],
  [17, 'VSTATUS VDISCARD'],
  [30, 'IGNPAR PARMRK INPCK ISTRIP INLCR IGNCR ICRNL IUCLC IXON IXANY IXOFF IMAXBEL IUTF8'],
  [50, 'ISIG ICANON XCASE ECHO ECHOE ECHOK ECHONL NOFLSH TOSTOP IEXTEN ECHOCTL ECHOKE PENDIN'],
  [70, 'OPOST OLCUC ONLCR OCRNL ONOCR ONLRET'],
  [90, 'CS7 CS8 PARENB PARODD'],
  [128, 'TTY_OP_ISPEED TTY_OP_OSPEED'],
];
const TTY_OP_END = 0;

export const TERMINAL_MODES: string[] = RUNS.flatMap(([, names]) => names.split(' '));

/** Names that SSH has no opcode for are left out. */
export function encodeTerminalModes(modes: Record<string, number> = {}): Buffer {
  const pieces = RUNS.flatMap(([first, names]) =>
    names
      .split(' ')
      .flatMap((name, i) => (modes[name] === undefined ? [] : [Buffer.of(first + i), encodeFields([modes[name]])])),
  );
  return Buffer.concat([...pieces, Buffer.of(TTY_OP_END)]);
}
