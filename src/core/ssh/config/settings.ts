import { parseJumpHosts } from '../destination.js';
import { CA_SIGNATURES, CIPHERS, KEY_EXCHANGES, MACS, SIGNATURES } from './algorithms.js';
import {
  addKeysToAgent,
  duration,
  escapeChar,
  forwards,
  octalMask,
  pair,
  rekeyLimit,
  sendEnv,
  setEnv,
  switchOr,
} from './special-values.js';
import {
  algorithms,
  choice,
  command,
  flag,
  integer,
  parseSeconds,
  repeated,
  type Setting,
  single,
  text,
  wordList,
  wordsOf,
} from './values.js';
import type { Line } from './words.js';

const oneWord = (line: Line): string => wordsOf(line, 1)[0];

const DEFAULT_IDENTITIES: string[] = ['rsa', 'ecdsa', 'ecdsa_sk', 'ed25519', 'ed25519_sk', 'xmss', 'dsa'].map(
  (type) => `~/.ssh/id_${type}`,
);

const proxyJump: Setting<string | undefined> = {
  ...text(),
  parse(line) {
    const hosts = oneWord(line);
    parseJumpHosts(hosts);
    return hosts;
  },
  // ssh shows the last hop in its plain form, and the others as they were written.
  show: (hosts) => hosts?.replace(/(^|,)ssh:\/\/([^,/]*)\/?$/i, '$1$2') ?? [],
};

/** The options of ssh_config(5), in the order in which `ssh -G` prints them. */
export const SETTINGS = {
  user: single('', String),
  hostName: single('', String),
  port: integer(22, 1, 65_535),
  addressFamily: choice(['any', 'inet', 'inet6']),
  batchMode: flag(false),
  canonicalizeFallbackLocal: flag(true),
  canonicalizeHostname: choice(['no', 'yes', 'always']),
  checkHostIP: flag(false),
  compression: flag(false),
  controlMaster: choice(['no', 'yes', 'auto', 'ask', 'autoask']),
  enableSSHKeysign: flag(false),
  clearAllForwardings: flag(false),
  exitOnForwardFailure: flag(false),
  fingerprintHash: choice(['SHA256', 'MD5', 'SHA1', 'SHA384', 'SHA512']),
  forwardX11: flag(false),
  forwardX11Trusted: flag(false),
  gatewayPorts: flag(false),
  gssapiAuthentication: flag(false),
  gssapiKeyExchange: flag(false),
  gssapiDelegateCredentials: flag(false),
  gssapiTrustDns: flag(false),
  gssapiRenewalForcesRekey: flag(false),
  gssapiKexAlgorithms: text(),
  gssapiClientIdentity: text(),
  gssapiServerIdentity: text(),
  hashKnownHosts: flag(false),
  hostbasedAuthentication: flag(false),
  identitiesOnly: flag(false),
  kbdInteractiveAuthentication: flag(true),
  noHostAuthenticationForLocalhost: flag(false),
  passwordAuthentication: flag(true),
  permitLocalCommand: flag(false),
  proxyUseFdpass: flag(false),
  pubkeyAuthentication: choice(['yes', 'no', 'unbound', 'host-bound']),
  requestTTY: choice(['auto', 'yes', 'no', 'force']),
  sessionType: choice(['default', 'none', 'subsystem']),
  stdinNull: flag(false),
  forkAfterAuthentication: flag(false),
  streamLocalBindUnlink: flag(false),
  strictHostKeyChecking: choice(['ask', 'yes', 'no', 'accept-new'], { off: 'no' }),
  tcpKeepAlive: flag(true),
  tunnel: choice(['no', 'point-to-point', 'ethernet'], { yes: 'point-to-point', true: 'point-to-point' }),
  verifyHostKeyDNS: choice(['no', 'yes', 'ask']),
  visualHostKey: flag(false),
  updateHostKeys: choice(['no', 'yes', 'ask']),
  enableEscapeCommandline: flag(false),
  canonicalizeMaxDots: integer(1),
  connectionAttempts: integer(1, 1),
  forwardX11Timeout: duration(1200),
  numberOfPasswordPrompts: integer(3),
  serverAliveCountMax: integer(3),
  serverAliveInterval: duration(0),
  requiredRSASize: integer(1024),
  bindAddress: text(),
  bindInterface: text(),
  ciphers: algorithms(CIPHERS),
  controlPath: text(),
  hostKeyAlgorithms: algorithms(SIGNATURES),
  hostKeyAlias: single<string | undefined>(undefined, (alias) => alias.toLowerCase()),
  hostbasedAcceptedAlgorithms: algorithms(SIGNATURES),
  identityAgent: text(),
  ignoreUnknown: text(),
  kbdInteractiveDevices: text(),
  kexAlgorithms: algorithms(KEY_EXCHANGES),
  caSignatureAlgorithms: algorithms(CA_SIGNATURES),
  localCommand: command(),
  remoteCommand: command(),
  logLevel: choice(['INFO', 'SILENT', 'FATAL', 'ERROR', 'VERBOSE', 'DEBUG', 'DEBUG2', 'DEBUG3'], {
    quiet: 'SILENT',
    debug1: 'DEBUG',
  }),
  macs: algorithms(MACS),
  pkcs11Provider: text(),
  securityKeyProvider: text('internal'),
  preferredAuthentications: text(),
  pubkeyAcceptedAlgorithms: algorithms(SIGNATURES),
  revokedHostKeys: text(),
  xAuthLocation: text('/usr/bin/xauth'),
  knownHostsCommand: command(),
  tag: text(),
  dynamicForward: forwards(1),
  localForward: forwards(2),
  remoteForward: forwards(1, 2),
  identityFile: repeated(oneWord, String, DEFAULT_IDENTITIES),
  canonicalDomains: wordList(),
  certificateFile: repeated(oneWord),
  globalKnownHostsFile: wordList(['/etc/ssh/ssh_known_hosts', '/etc/ssh/ssh_known_hosts2']),
  userKnownHostsFile: wordList(['~/.ssh/known_hosts', '~/.ssh/known_hosts2']),
  sendEnv,
  setEnv,
  logVerbose: wordList(),
  permitRemoteOpen: wordList(['any']),
  addKeysToAgent,
  forwardAgent: switchOr(String),
  connectTimeout: duration(0, 'none'),
  tunnelDevice: pair('any:any', ':', 'any'),
  canonicalizePermittedCNAMEs: wordList(),
  controlPersist: switchOr((word) => parseSeconds(word) || true),
  escapeChar,
  ipQoS: pair('lowdelay throughput', ' '),
  rekeyLimit,
  streamLocalBindMask: octalMask,
  syslogFacility: single('USER', (facility) => facility.toUpperCase()),
  proxyCommand: command(),
  proxyJump,
};

export type Settings = { [Name in keyof typeof SETTINGS]: (typeof SETTINGS)[Name]['fallback'] };

const FORMER_NAMES: Record<string, keyof Settings> = {
  challengeresponseauthentication: 'kbdInteractiveAuthentication',
  dsaauthentication: 'pubkeyAuthentication',
  hostbasedkeytypes: 'hostbasedAcceptedAlgorithms',
  identityfile2: 'identityFile',
  keepalive: 'tcpKeepAlive',
  protocolkeepalives: 'serverAliveInterval',
  pubkeyacceptedkeytypes: 'pubkeyAcceptedAlgorithms',
  setuptimeout: 'serverAliveInterval',
  skeyauthentication: 'kbdInteractiveAuthentication',
  smartcarddevice: 'pkcs11Provider',
  tisauthentication: 'kbdInteractiveAuthentication',
};

/** By keyword in lower case. */
export const SETTING_NAMES: ReadonlyMap<string, keyof Settings> = new Map([
  ...(Object.keys(SETTINGS) as (keyof Settings)[]).map((name) => [name.toLowerCase(), name] as const),
  ...Object.entries(FORMER_NAMES),
]);

/** Keywords that ssh itself has retired, or that only tune its own comforts. */
export const IDLE_KEYWORDS: ReadonlySet<string> = new Set(
  `afstokenpassing cipher compressionlevel fallbacktorsh globalknownhostsfile2 kerberosauthentication
  kerberostgtpassing protocol rhostsauthentication rhostsrsaauthentication rsaauthentication useblacklistedkeys
  usekeychain useprivilegedport userknownhostsfile2 useroaming usersh warnweakcrypto`.split(/\s+/),
);
