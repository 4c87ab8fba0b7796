// Constants and struct layouts of Linux on x86-64 and AArch64, under their C names. A test compiles
// every one of them against the system's headers.

export const C = {
  AF_UNIX: 1,
  SOCK_STREAM: 1,
  SOCK_DGRAM: 2,
  SOCK_NONBLOCK: 0o4000,
  SOCK_CLOEXEC: 0o2000000,
  SOL_SOCKET: 1,
  SO_TYPE: 3,
  SO_SNDBUF: 7,
  SO_OOBINLINE: 10,
  SO_PASSCRED: 16,
  SO_PEERCRED: 17,
  SO_ACCEPTCONN: 30,
  SO_DOMAIN: 39,
  SO_PEERGROUPS: 59,
  SO_PASSPIDFD: 76,
  SO_PEERPIDFD: 77,
  SHUT_RDWR: 2,
  SCM_RIGHTS: 1,
  SCM_CREDENTIALS: 2,
  SCM_PIDFD: 4,
  MSG_CTRUNC: 8,
  MSG_DONTWAIT: 0x40,
  MSG_NOSIGNAL: 0x4000,
  MSG_CMSG_CLOEXEC: 0x40000000,
  O_CLOEXEC: 0o2000000,
  O_PATH: 0o10000000,
  F_SETFD: 2,
  F_GETFL: 3,
  F_SETFL: 4,
  F_SETSIG: 10,
  F_SETLEASE: 1024,
  F_DUPFD_CLOEXEC: 1030,
  F_SETPIPE_SZ: 1031,
  F_ADD_SEALS: 1033,
  F_RDLCK: 0,
  F_UNLCK: 2,
  F_SEAL_SEAL: 1,
  F_SEAL_SHRINK: 2,
  F_SEAL_GROW: 4,
  F_SEAL_WRITE: 8,
  MFD_CLOEXEC: 1,
  MFD_ALLOW_SEALING: 2,
  MFD_EXEC: 0x10,
  FD_CLOEXEC: 1,
  LOCK_EX: 2,
  LOCK_NB: 4,
  AT_EMPTY_PATH: 0x1000,
  AT_STATX_DONT_SYNC: 0x4000,
  STATX_TYPE: 1,
  STATX_INO: 0x100,
  PID_FS_MAGIC: 0x50494446,
  EXT4_SUPER_MAGIC: 0xef53,
  XFS_SUPER_MAGIC: 0x58465342,
  BTRFS_SUPER_MAGIC: 0x9123683e,
  F2FS_SUPER_MAGIC: 0xf2f52010,
  TMPFS_MAGIC: 0x01021994,
  PTHREAD_CREATE_DETACHED: 1,
  POLLIN: 1,
  WNOHANG: 1,
  FIONREAD: 0x541b,
  TCSADRAIN: 1,
  TIOCSWINSZ: 0x5414,
  TIOCGPTPEER: 0x5441,
  SYS_landlock_create_ruleset: 444,
  LANDLOCK_CREATE_RULESET_VERSION: 1,
} as const;

export const UCRED = { size: 12, pid: 0, uid: 4, gid: 8 } as const;
export const SOCKADDR_UN = { size: 110, sun_family: 0, sun_path: 2 } as const;
export const IOVEC = { size: 16, iov_base: 0, iov_len: 8 } as const;
export const MSGHDR = {
  size: 56,
  msg_iov: 16,
  msg_iovlen: 24,
  msg_control: 32,
  msg_controllen: 40,
  msg_flags: 48,
} as const;
export const CMSGHDR = { size: 16, cmsg_len: 0, cmsg_level: 8, cmsg_type: 12 } as const;
export const POLLFD = { size: 8, fd: 0, events: 4, revents: 6 } as const;
export const STATX = {
  size: 256,
  stx_mode: 28,
  stx_ino: 32,
  stx_dev_major: 136,
  stx_dev_minor: 140,
} as const;
export const STATFS = { size: 120, f_type: 0 } as const;
export const WINSIZE = { size: 8, ws_row: 0, ws_col: 2 } as const;
export const PASSWD = { size: 48, pw_name: 0, pw_uid: 16, pw_gid: 20, pw_dir: 32, pw_shell: 40 } as const;
export const GROUP = { size: 32, gr_name: 0, gr_gid: 16, gr_mem: 24 } as const;
