// node:path tidies "a/../b" away, which changes the meaning when "a" is a link. These leave paths as they are.

export function joinPath(folder: string, name: string): string {
  if (folder === '' || folder === '.') return name;
  return folder.endsWith('/') ? folder + name : `${folder}/${name}`;
}

/** `path` as seen from `folder`. */
export function resolvePath(folder: string, path: string): string {
  return path.startsWith('/') ? path : joinPath(folder, path);
}

/** Whether `path` is `folder` or lies below it. Both must be real paths. */
export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

/** Whether a name from a server stays inside the folder it is put in. */
export function isPlainName(name: string): boolean {
  return name !== '' && name !== '.' && name !== '..' && !/[/\0]/.test(name);
}
