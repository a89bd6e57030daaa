import { flag } from '../flags.js';
import { forwardFlag } from '../forward-flags.js';
import { LoginCommand, optionOf, sshFlag } from '../login-command.js';

const sets = (names: string, help: string, option: string): boolean =>
  flag.boolean(names, help, { sshOption: () => option });

/** The flags that only the system's ssh can act on. */
export const SYSTEM_FLAGS = ['-M', '-O', '-Q', '-w', '-y'];
/** For these, as for ssh_config, the first value wins. Other flags win over -o, and the last of them counts. */
const FIRST_WINS = ['-o', '-l', '-p', '-J', '-P'];

/** ssh's command line. */
export abstract class SshFlags extends LoginCommand {
  ipv4 = sshFlag.ipv4();
  ipv6 = sshFlag.ipv6();
  port = sshFlag.port('-p');
  user = sshFlag.user();
  compress = sshFlag.compress();
  ciphers = sshFlag.ciphers();
  macs = sshFlag.macs();
  bindAddress = sshFlag.bindAddress();
  bindInterface = sshFlag.bindInterface();
  pkcs11Provider = sshFlag.pkcs11Provider();
  delegate = sets('-K', 'Log in by GSSAPI, and forward its credentials', 'GSSAPIDelegateCredentials=yes');
  noDelegate = sets('-k', 'Do not forward GSSAPI credentials', 'GSSAPIDelegateCredentials=no');
  tag = flag.string('-P', 'TAG', 'A tag for the config to match', { sshOption: optionOf('Tag') });

  terminal = flag.counter('-t', 'Ask for a terminal; twice, even if there is none here');
  noTerminal = flag.boolean('-T', 'Do not ask for a terminal');
  noInput = sets('-n', 'Do not read standard input', 'StdinNull=yes');
  noSession = sets('-N', 'Run nothing: only forward ports', 'SessionType=none');
  subsystem = sets('-s', 'COMMAND is the name of a subsystem', 'SessionType=subsystem');
  background = sets('-f', 'Go into the background after logging in', 'ForkAfterAuthentication=yes');
  escapeChar = flag.string('-e', 'CHAR', 'The escape character, or none', {
    sshOption: optionOf('EscapeChar'),
  });

  agent = sshFlag.forwardAgent();
  noAgent = sets('-a', 'Do not forward the agent', 'ForwardAgent=no');
  x11 = sets('-X', 'Forward X11', 'ForwardX11=yes');
  trustedX11 = sets('-Y', 'Forward X11, with full access to the display', 'ForwardX11=yes');
  noX11 = sets('-x', 'Do not forward X11', 'ForwardX11=no');
  local = forwardFlag.local();
  remote = forwardFlag.remote();
  dynamic = forwardFlag.dynamic();
  gateway = sshFlag.gatewayPorts();
  relay = flag.string('-W', 'HOST:PORT', 'Join standard input and output to this address');

  quiet = sets('-q', 'Show no warnings', 'LogLevel=QUIET');
  logFile = sshFlag.logFile();
  showConfig = flag.boolean('-G', 'Print the config for DESTINATION, and stop');
  showVersion = flag.boolean('-V', 'Print the version, and stop');
  protocol2 = flag.boolean('-2', 'Use SSH 2: always so');

  master = sets('-M', "Be a control master (runs the system's ssh)", 'ControlMaster=yes');
  controlPath = flag.string('-S', 'PATH', 'The control socket, or none', {
    completes: 'file',
    sshOption: optionOf('ControlPath'),
  });
  control = flag.string('-O', 'COMMAND', "Command a control master (runs the system's ssh)", {
    completes: ['check', 'forward', 'cancel', 'exit', 'stop'],
  });
  query = flag.string('-Q', 'WHAT', "List the algorithms of the system's ssh", {
    completes: [
      'cipher',
      'cipher-auth',
      'compression',
      'help',
      'kex',
      'key',
      'key-cert',
      'key-plain',
      'key-sig',
      'mac',
      'sig',
    ],
  });
  tunnel = flag.string('-w', 'DEVICES', "Forward a tunnel device (runs the system's ssh)");
  syslog = flag.boolean('-y', "Log to syslog (runs the system's ssh)");

  /** The flags as lines of ssh_config, the one that wins first. */
  protected optionLines(): string[] {
    const lines = (first: boolean): string[] =>
      this.given
        .filter(({ name }) => FIRST_WINS.includes(name) === first)
        .flatMap(({ spec, value }) => spec.sshOption?.(value ?? '') ?? []);
    return [
      ...(this.relay === undefined ? [] : ['SessionType=none']),
      ...(this.background ? ['StdinNull=yes'] : []),
      ...this.terminalLine(),
      ...(this.trustedX11 ? ['ForwardX11Trusted=yes'] : []),
      ...(this.delegate ? ['GSSAPIAuthentication=yes'] : []),
      ...lines(false).reverse(),
      ...lines(true),
      ...(this.relay === undefined ? [] : ['ClearAllForwardings=yes', 'ExitOnForwardFailure=yes']),
    ];
  }

  private terminalLine(): string[] {
    let request: string | undefined;
    for (const { name } of this.given) {
      if (name === '-t') request = request === 'yes' || request === 'force' ? 'force' : 'yes';
      if (name === '-T' || name === '-N' || name === '-W') request = 'no';
    }
    return request ? [`RequestTTY=${request}`] : [];
  }
}
