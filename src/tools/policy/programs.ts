// Programs and variables that are known to hand over more than their names suggest. No such list is
// complete: it catches the common mistakes.

const anyOf = (names: string): RegExp =>
  new RegExp(`^(${names.trim().split(/\s+/).join("|")})([-.]?[\\d.]+)?$`);

/** They run code that comes from an argument or from standard input. */
export const INTERPRETER = anyOf(`
  sh ash bash rbash csh dash fish ksh mksh tcsh zsh pwsh busybox toybox
  python pypy perl ruby irb php lua luajit node nodejs deno bun java tclsh expect guile R Rscript
  awk gawk mawk nawk
`);

/** An option or an operand makes them run another program. */
export const HAS_ESCAPE = anyOf(`
  env xargs find nice ionice nohup timeout time watch stdbuf setsid flock taskset chrt setarch strace ltrace
  perf chroot nsenter unshare setpriv runuser su sudo doas pkexec systemd-run systemctl journalctl
  start-stop-daemon run-parts at crontab tar cpio zip rsync ssh scp socat nc ncat nmap tcpdump ip sed sort
  split git make cmake gcc cc docker podman kubectl ctr apt apt-get dpkg dnf yum rpm pip npm npx gem
  mount wget openssl less more man
`);

/** They take a shell escape from their input, whatever their arguments. */
export const INTERACTIVE = anyOf(`
  vi vim vim\\.basic vim\\.tiny nvim view ex ed emacs nano gdb ftp sftp sqlite psql mysql mariadb
  script screen tmux
`);

/** They do so on a terminal. */
export const PAGER = anyOf("less more most man");

/** They make a program load or run something else. */
export const RISKY_VARIABLE = new RegExp(
  `^(${`
    LD_.* GLIBC_TUNABLES GCONV_PATH LOCPATH NLSPATH HOSTALIASES PATH HOME XDG_CONFIG_.* IFS CDPATH ENV BASH_ENV
    SHELL SHELLOPTS BASHOPTS PS4 ZDOTDIR PYTHON(PATH|HOME|STARTUP|INSPECT|USERBASE|WARNINGS|BREAKPOINT)
    PERL5?(LIB|OPT|DB) RUBY(LIB|OPT) GEM_(HOME|PATH) NODE_(OPTIONS|PATH) LUA_(INIT|C?PATH) PHPRC CLASSPATH
    _?JAVA_(TOOL_)?OPTIONS JDK_JAVA_OPTIONS OPENSSL_(CONF|ENGINES|MODULES) (.*_)?(PAGER|EDITOR) MANPAGER VISUAL
    LESS(OPEN|CLOSE) GIT_(SSH.*|EXEC_PATH|CONFIG.*|DIR|ASKPASS|EXTERNAL_DIFF) SSH_ASKPASS TAR_OPTIONS RSYNC_RSH
  `
    .trim()
    .split(/\s+/)
    .join("|")})$`,
);
