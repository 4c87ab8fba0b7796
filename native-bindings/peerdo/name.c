#include "peerdo.h"
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

enum name name_of(const char *name) {
  // As it is downloaded, the file has its version in its name.
  const char *version = after(name, "peerdo-");
  if (strcmp(name, "peerdo") == 0 || (version && *version >= '0' && *version <= '9')) return AS_PEERDO;
  return strcmp(name, "sudo") == 0 ? AS_SUDO : AS_COMMAND;
}

// The server starts a command by its path, as the leader of a process group. So may a shell, but shells set
// this variable.
static bool is_servers_command(const char *path) {
  return *path == '/' && getpgrp() == getpid() && !getenv("SHLVL");
}

// False where /proc does not tell.
static bool has_own_name(uint64_t pid) {
  char path[40], own[16] = "", other[sizeof own];
  snprintf(path, sizeof path, "/proc/%ju/comm", (uintmax_t)pid);
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return false;
  ssize_t size = read(fd, other, sizeof other);
  close(fd);
  prctl(PR_GET_NAME, own);
  // The file ends with a newline.
  return size > 1 && equals((struct slice){(const uint8_t *)other, size - 1}, own);
}

// The rule may name this link, or a wrapper that finds it on the PATH.
void refuse_to_loop(const char *path, const char *name) {
  uint64_t caller;
  if (!parse_decimal(slice_of(getenv("PEEREXEC_CALLER_PID") ?: ""), INT32_MAX, &caller)) return;
  if (is_servers_command(path) || has_own_name(caller))
    fail("on the server's side %s is a link to peerdo, which would ask the server for %s again; let the "
         "rule, or "
         "its script, name the real program",
         path, name);
}
