/** `*` and `?`, as under PATTERNS in ssh_config(5). It never backtracks past the last star, so no pattern is slow. */
export function matchesPattern(text: string, pattern: string): boolean {
  let at = 0;
  let next = 0;
  let afterStar = -1;
  let resumeAt = 0;
  while (at < text.length) {
    if (pattern[next] === '*') {
      afterStar = ++next;
      resumeAt = at;
    } else if (pattern[next] === '?' || pattern[next] === text[at]) {
      at++;
      next++;
    } else if (afterStar < 0) {
      return false;
    } else {
      next = afterStar;
      at = ++resumeAt;
    }
  }
  while (pattern[next] === '*') next++;
  return next === pattern.length;
}

/** Some pattern matches, and none that begins with `!` does. */
export function matchesList(text: string, patterns: readonly string[]): boolean {
  const matching = patterns.filter((pattern) => matchesPattern(text, pattern.replace(/^!/, '')));
  return matching.length > 0 && !matching.some((pattern) => pattern.startsWith('!'));
}

/** A host name against patterns with commas between them, in any letter case. */
export function matchesHost(host: string, patterns: string): boolean {
  return matchesList(host.toLowerCase(), patterns.toLowerCase().split(','));
}
