// The launcher starts one command at a time for the daemon and stays its parent. It decides nothing:
// it carries out a request step by step, and if any step fails, nothing runs.
//
//   main.c     talks to the daemon and watches the command
//   forker.c   makes launchers
//   request.c  parses a request
//   command.c  turns a forked child into the command
//   monitor.c  job control: holds the command's terminal as a shell does
//   lease.c    keeps writers from a pinned file while it runs
//   sandbox.c  Landlock
//   filter.c   seccomp, for what Landlock leaves open
//   tree.c     finds and signals every descendant
//
// The other end of this protocol is src/exec/protocol.ts.
#pragma once
#define _GNU_SOURCE
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

enum { DAEMON = 0 };
enum { MAX_TARGET = 1023, MAX_FDS = MAX_TARGET + 3, MAX_REQUEST_BYTES = 64 << 20 };

// The forker is sent one byte with a socket, and answers with an int32_t: the PID of the launcher that
// now has that socket, or a negated errno. All that follows is said on a launcher's socket.

// From the daemon. START is followed by `value` bytes of request, and carries descriptors. PLACE
// moves the command to its terminal's background if `value` is 1, and otherwise to the foreground. After
// KEEP, what a command that has exited left behind is no longer ended when the daemon hangs up.
enum { ORDER_START = 1, ORDER_SIGNAL, ORDER_END, ORDER_KILL, ORDER_PLACE, ORDER_KEEP };
struct order {
  uint32_t type, value;
};

// To the daemon: FORKED (PID) if it comes to that; STARTED and EXITED (wait status), or FAILED (step,
// errno); and GONE, after which the launcher takes another request. With job control, any number of
// STOPPED (signal) come between STARTED and EXITED.
enum { EVENT_FORKED = 1, EVENT_STARTED, EVENT_FAILED, EVENT_EXITED, EVENT_GONE, EVENT_STOPPED };
struct event {
  uint32_t type, value, error;
};

enum step {
  STEP_SUPERVISE,
  STEP_REQUEST,
  STEP_FORK,
  STEP_SESSION,
  STEP_TERMINAL,
  STEP_REACH,
  STEP_KEYRING,
  STEP_GROUPS,
  STEP_GID,
  STEP_UID,
  STEP_CAPABILITIES,
  STEP_PARENT,
  STEP_CWD,
  STEP_NO_NEW_PRIVILEGES,
  STEP_SANDBOX,
  STEP_DESCRIPTORS,
  STEP_LIMITS,
  STEP_SIGNALS,
  STEP_EXEC,
  STEP_KILLED,
};

enum {
  WITH_TERMINAL = 1,
  WITH_RESOLVED_CWD = 2,
  WITH_NO_NEW_PRIVILEGES = 4,
  WITH_SANDBOX = 8,
  WITHOUT_NETWORK = 16,
  WITH_JOB_CONTROL = 32,
  IN_BACKGROUND = 64,
  WITHOUT_PATH = 128,
  WITH_LEASE = 256,
  IN_CALLERS_FOLDER = 512,
  WITH_CAPABILITIES = 1024,
  ALL_FLAGS = 2047,
};

// Versions of Landlock.
enum { KNOWS_REFER = 2, KNOWS_TRUNCATE, KNOWS_TCP, KNOWS_IOCTL, KNOWS_SCOPES };
enum { OPENAT2 = 437 };

#define NO_LIMIT UINT64_MAX

// A request is this header, the groups and the targets as uint32_t, and then NUL-terminated strings:
// the working folder, argv, the environment, the readable paths and the writable paths.
struct header {
  uint64_t memory, cpu_seconds, open_files, file_size;
  uint32_t flags, uid, gid;
  uint32_t groups, targets, args, variables, readable, writable;
  uint32_t unused;
  uint64_t cwd_device, cwd_inode; // With IN_CALLERS_FOLDER.
  uint64_t capabilities;          // With WITH_CAPABILITIES, and otherwise 0.
};

// The descriptors are one per target, then the command's file, then the terminal if there is one.
struct request {
  struct header header;
  const uint32_t *groups, *targets;
  const char *cwd;
  char **argv, **envp, **readable, **writable; // One allocation, which starts at argv.
  int *fds, command_fd, terminal_fd;
};

// What the child tells its parent: a failed step, or STEP_EXEC with no error just before it executes.
struct report {
  uint32_t step, error;
};

// The functions that return bool leave the cause of a failure in errno.
bool parse_request(struct request *request, char *bytes, size_t size, int *fds, size_t fd_count);
_Noreturn void become_command(struct request *request, pid_t parent, int report_fd, int hold_fd);
bool hold_terminal(const struct request *request);
bool become_job(const struct request *request);
void place_job(pid_t leader, bool in_background);
void release_terminal(void);
bool keep_lease(const struct request *request);
bool die_with_lease(int fd);
bool end_lease(void);
bool is_same_file(const struct stat *one, const struct stat *other);
bool enter_sandbox(const struct request *request);
bool filter_calls(const struct request *request, long landlock);
bool fork_launcher(int socket);
bool find_self_in_proc(void);
void begin_search(int signal, pid_t command, pid_t except_group);
bool continue_search(void);
void stop_search(void);
