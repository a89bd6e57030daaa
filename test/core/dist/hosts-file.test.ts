import { expect, test } from 'vitest';
import { parseHostsFile } from '../../../src/core/dist/hosts-file.js';

test.each([
  ['Hostname\na\nb\n', 'a b'],
  ['# fleet\n,,\n"Host Name"\n"w[1,3]"\nw[5,7] # spare\n', 'w1 w3 w5 w7'],
  ['role,host,notes\nweb,a,"old, slow # really"\ndb,b,\n,,\n', 'a b'],
  ['sep=;\nHost;User;Port\na;me;2200\nb;;\n::1;;22\n', 'me@a:2200 b [::1]:22'],
  ['name\thost\nFirst one\ta\n', 'a'],
  ['a,b\nserver\nhost\n', 'a b server host'],
  ['ssh://server\nclient\n', 'ssh://server client'],
])('%j names the nodes %s', (text, names) => {
  expect(parseHostsFile(text).join(' ')).toBe(names);
});

test.each([
  ['\nServer\na\n', 'line 2 may be a heading: "Server"'],
  ['name,ip\na,192.0.2.1\n', 'line 1 may be a heading: "name"'],
  ['host,notes\na,"two\nlines"\n', 'line 2 has a quote that is not closed'],
  ['host,notes\na b,c\n', 'line 2 has more than one word'],
])('%j is refused: %s', (text, message) => {
  expect(() => parseHostsFile(text)).toThrow(message);
});
