// What every sandbox permits, so that a program or a script can start. docs/confinement.md lists them.

export const ALWAYS_READABLE: readonly string[] = [
  ...["", "/usr", "/usr/local"].flatMap((prefix) =>
    ["bin", "sbin", "lib", "lib64"].map((folder) => `${prefix}/${folder}`),
  ),
  "/usr/libexec",
  "/etc/ld.so.cache",
  "/etc/ld.so.preload",
  "/etc/ld-musl-x86_64.path",
  "/etc/ld-musl-aarch64.path",
  "/etc/localtime",
  "/dev/zero",
  "/dev/random",
  "/dev/urandom",
];

/** /dev/tty opens only the terminal that the command was given, if any. */
export const ALWAYS_WRITABLE: readonly string[] = ["/dev/null", "/dev/tty"];
