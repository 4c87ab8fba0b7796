// Usage: peerexec-launcher GRACE_MS, with the daemon's socket as standard input. That process is the
// forker, and each launcher is a copy of it.
#include "launcher.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { CLOSE_RANGE = 436, FDS_PER_MESSAGE = 253 };
// Most trees end with their process group, which spares them a search of /proc.
enum { SEARCH_DELAY_MS = 50, MAX_RETRY_MS = 1000 };

static int grace_ms, setup_error, signals = -1;
static bool daemon_is_gone;
// The child waits while this is open. Closing a passed descriptor takes as long as its file system
// likes, and a command must not run while the launcher can neither report nor end it.
static int hold_fd = -1;

static struct {
  int fds[MAX_FDS];
  size_t count;
  bool truncated;
} received;

static struct {
  struct event events[4];
  size_t count;
} outbox;

static struct job {
  bool active;
  pid_t command;
  pid_t leader; // The same, but 0 once reaped. Until then no other process or group can have it.
  int report_fd; // -1 once the child has executed the command or failed to.
  bool started, group_is_killed, reports_stops, is_kept;
  int stopped_by; // A stop that the daemon has yet to hear of, or 0.
  pid_t warned_group;
  int64_t term_at, kill_at; // 0 if not due.
  int retry_ms;
} job = {.report_fd = -1};

static int64_t now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * (int64_t)1000 + now.tv_nsec / 1000000 + 1;
}

static void tell(uint32_t type, uint32_t value, uint32_t error) {
  outbox.events[outbox.count++] = (struct event){type, value, error};
}

// A failure here means that the daemon is gone, which the next read finds out.
static bool flush(void) {
  ssize_t size = outbox.count * sizeof(struct event);
  outbox.count = 0;
  return size == 0 || send(DAEMON, outbox.events, size, MSG_NOSIGNAL) == size;
}

static void keep_descriptors(const struct msghdr *message) {
  if (message->msg_flags & MSG_CTRUNC) received.truncated = true;
  struct cmsghdr *control = CMSG_FIRSTHDR(message);
  if (!control || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_RIGHTS) return;
  size_t count = (control->cmsg_len - CMSG_LEN(0)) / sizeof(int);
  if (count > MAX_FDS - received.count) _exit(1);
  memcpy(received.fds + received.count, CMSG_DATA(control), count * sizeof(int));
  received.count += count;
}

static bool receive(void *into, size_t size) {
  for (size_t done = 0; done < size;) {
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(FDS_PER_MESSAGE * sizeof(int))];
    struct iovec rest = {(char *)into + done, size - done};
    struct msghdr message = {
        .msg_iov = &rest, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    ssize_t count = recvmsg(DAEMON, &message, MSG_CMSG_CLOEXEC);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) return false;
    keep_descriptors(&message);
    done += count;
  }
  return true;
}

static void refuse(enum step step, int error) {
  release_terminal();
  tell(EVENT_FAILED, step, error);
  tell(EVENT_GONE, 0, 0);
}

static void fork_command(struct request *request) {
  int report[2], hold[2];
  if (!hold_terminal(request)) return refuse(STEP_TERMINAL, errno);
  if (pipe2(report, O_CLOEXEC) != 0) return refuse(STEP_FORK, errno);
  if (pipe2(hold, O_CLOEXEC) != 0) {
    refuse(STEP_FORK, errno);
    close(report[0]);
    close(report[1]);
    return;
  }
  pid_t parent = getpid(), child = fork();
  if (child == 0) {
    // From the child, since a command could kill the launcher before that had said a word. The socket
    // is closed before the child belongs to another user.
    tell(EVENT_FORKED, getpid(), 0);
    if (!flush()) _exit(127);
    close(DAEMON);
    close(hold[1]);
    become_command(request, parent, report[1], hold[0]);
  }
  if (child < 0) {
    refuse(STEP_FORK, errno);
    close(report[0]);
    close(hold[1]);
  } else {
    hold_fd = hold[1];
    job = (struct job){
        .active = true, .command = child, .leader = child, .report_fd = report[0], .warned_group = -1};
    job.reports_stops = request->header.flags & WITH_JOB_CONTROL;
  }
  close(report[1]);
  close(hold[0]);
}

static void release_child(void) {
  if (hold_fd >= 0) close(hold_fd);
  hold_fd = -1;
}

static void start(uint32_t size) {
  char *bytes = size <= MAX_REQUEST_BYTES ? malloc(size) : NULL;
  if (!bytes || !receive(bytes, size)) _exit(1);
  struct request request;
  if (setup_error) {
    refuse(STEP_SUPERVISE, setup_error);
  } else if (received.truncated) {
    refuse(STEP_REQUEST, EMFILE);
  } else if (!parse_request(&request, bytes, size, received.fds, received.count)) {
    refuse(STEP_REQUEST, errno);
  } else {
    if (keep_lease(&request)) fork_command(&request);
    else refuse(STEP_REQUEST, errno);
    if (!job.active) end_lease();
    free(request.argv);
  }
  // The next command's child inherits this memory.
  explicit_bzero(bytes, size);
  free(bytes);
  // GONE is still in the outbox or yet to come, so a launcher that is stuck here gets no other request.
  while (received.count > 0) close(received.fds[--received.count]);
  received.truncated = false;
}

// The pipe has closed, by exec or by death, and the last report says which.
static void conclude_start(void) {
  struct report reports[2], last = {STEP_KILLED, 0};
  ssize_t size = read(job.report_fd, reports, sizeof reports);
  if (size >= (ssize_t)sizeof last) last = reports[size / sizeof last - 1];
  close(job.report_fd);
  job.report_fd = -1;
  job.started = last.step == STEP_EXEC && last.error == 0;
  if (job.started) tell(EVENT_STARTED, 0, 0);
  else tell(EVENT_FAILED, last.step, last.error);
}

static void reap(void) {
  int status;
  pid_t pid;
  while ((pid = waitpid(-1, &status, WNOHANG | __WALL | (job.reports_stops ? WUNTRACED : 0))) > 0) {
    if (WIFSTOPPED(status)) {
      // A child that called PTRACE_TRACEME is let go. The trap is for its tracer.
      long signal = WSTOPSIG(status) == SIGTRAP ? 0 : WSTOPSIG(status);
      if (ptrace(PTRACE_DETACH, pid, NULL, (void *)signal) != 0 && pid == job.leader && job.reports_stops)
        job.stopped_by = signal;
      continue;
    }
    if (pid != job.leader) continue;
    if (job.report_fd >= 0) conclude_start();
    if (end_lease()) status = SIGKILL;
    if (job.started) tell(EVENT_EXITED, status, 0);
    job.leader = job.stopped_by = 0;
    release_terminal();
  }
  if (pid < 0 && errno == ECHILD && job.active) {
    job = (struct job){.report_fd = -1};
    release_child();
    stop_search();
    tell(EVENT_GONE, 0, 0);
  }
}

static void signal_group(int signal) {
  // A child that is still starting may have no group of its own yet.
  if (job.leader > 0 && kill(-job.leader, signal) != 0) kill(job.leader, signal);
}

// A terminal that the launcher holds tells it of a hang-up, and of keys and resizes while the command is
// in the background. Those are the command's. All that wait are read, so none is left for the next one.
static void take_signals(void) {
  for (struct signalfd_siginfo info; read(signals, &info, sizeof info) > 0;) {
    if (info.ssi_signo == SIGCHLD || info.ssi_code != SI_KERNEL) continue;
    signal_group(info.ssi_signo);
    if (info.ssi_signo == SIGHUP) signal_group(SIGCONT);
  }
  reap();
}

static void tell_stop(void) {
  if (!job.started || !job.stopped_by) return;
  tell(EVENT_STOPPED, job.stopped_by, 0);
  job.stopped_by = 0;
}

static void end_now(void) {
  if (!job.active || job.group_is_killed) return;
  signal_group(SIGKILL);
  job.group_is_killed = true;
  stop_search();
  job.term_at = 0;
  job.kill_at = now_ms() + (job.leader ? SEARCH_DELAY_MS : 0);
}

static void end_gently(void) {
  if (!job.active || job.kill_at) return;
  if (!job.started) return end_now();
  signal_group(SIGTERM);
  signal_group(SIGCONT);
  if (job.leader) job.warned_group = job.leader;
  job.term_at = now_ms() + (job.leader && grace_ms > 2 * SEARCH_DELAY_MS ? SEARCH_DELAY_MS : 0);
  job.kill_at = now_ms() + grace_ms;
}

// Does some of what is due, and returns the time until more is, or -1.
static int keep_ending(void) {
  if (!job.kill_at) return -1;
  if (job.term_at && now_ms() >= job.term_at) {
    begin_search(SIGTERM, job.command, job.warned_group);
    job.term_at = 0;
  }
  if (now_ms() >= job.kill_at) end_now();
  if (continue_search()) return 0;
  if (job.group_is_killed && now_ms() >= job.kill_at) {
    begin_search(SIGKILL, job.command, -1);
    // Slower and slower, since a process in an uninterruptible wait can outlast any signal.
    if (job.retry_ms < MAX_RETRY_MS) job.retry_ms += 5;
    job.kill_at = now_ms() + job.retry_ms;
    return 0;
  }
  int64_t wait = (job.term_at ? job.term_at : job.kill_at) - now_ms();
  return wait > 0 ? wait : 0;
}

// An order that crossed GONE on its way finds no job, and always comes before the next START.
static void obey(void) {
  struct order order;
  if (!receive(&order, sizeof order)) {
    daemon_is_gone = true;
    if (!job.is_kept) end_gently();
  } else if (order.type == ORDER_START && !job.active) start(order.value);
  else if (order.type == ORDER_SIGNAL) signal_group(order.value);
  else if (order.type == ORDER_END) end_gently();
  else if (order.type == ORDER_KILL) end_now();
  else if (order.type == ORDER_PLACE) place_job(job.leader, order.value);
  else if (order.type == ORDER_KEEP) job.is_kept = !job.leader;
  else _exit(1);
}

static bool close_inherited(void) {
  if (syscall(CLOSE_RANGE, DAEMON + 1, ~0U, 0) == 0) return true;
  long limit = sysconf(_SC_OPEN_MAX);
  for (long fd = DAEMON + 1; fd < limit; fd++) close(fd);
  return limit > 0;
}

// Ignored signals survive exec. libc's sigaction refuses the two that its own posix_spawn ignores.
static bool reset_dispositions(void) {
  const uint64_t default_action[4] = {0};
  for (int signal = 1; signal <= 64; signal++)
    if (signal != SIGKILL && signal != SIGSTOP &&
        syscall(SYS_rt_sigaction, signal, default_action, NULL, 8) != 0)
      return false;
  return true;
}

// Signals are blocked so that one meant for the daemon's group or service cannot orphan a tree.
// SIGCONT at the daemon's death wakes a launcher that was stopped, so that it sees its socket close.
static bool set_up(void) {
  const uint64_t all = UINT64_MAX;
  const int watched[] = {SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGWINCH};
  sigset_t set;
  sigemptyset(&set);
  for (size_t i = 0; i < sizeof watched / sizeof *watched; i++) sigaddset(&set, watched[i]);
  umask(022);
  return syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, NULL, 8) == 0 && close_inherited() &&
         (signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK)) >= 0 && reset_dispositions() &&
         setsid() >= 0 && chdir("/") == 0 && prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_PDEATHSIG, SIGCONT, 0, 0, 0) == 0 && prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0 &&
         find_self_in_proc();
}

// Returns only in a new launcher.
static void serve_as_forker(void) {
  // Each launcher does this again, and has a caller to tell if it fails.
  set_up();
  for (char byte; receive(&byte, 1);) {
    int socket = received.count == 1 ? received.fds[0] : -1;
    received.count = 0;
    received.truncated = false;
    if (fork_launcher(socket)) return;
  }
  _exit(0);
}

int main(int argc, char **argv) {
  if (argc != 2 || (grace_ms = atoi(argv[1])) < 0) return 2;
  serve_as_forker();
  if (!set_up()) setup_error = errno ? errno : EINVAL;
  while (job.active || !daemon_is_gone) {
    int timeout = keep_ending();
    struct pollfd watched[] = {
        {job.report_fd, 0, 0}, // Only its closing is of interest.
        {signals, POLLIN, 0},
        {daemon_is_gone ? -1 : DAEMON, POLLIN, 0},
    };
    if (poll(watched, 3, hold_fd >= 0 ? 0 : timeout) < 0 && errno != EINTR) return 1;
    // An order that came meanwhile may cancel the start.
    if (!watched[2].revents) release_child();
    if (watched[0].revents) conclude_start();
    if (watched[1].revents) take_signals();
    tell_stop();
    flush();
    if (watched[2].revents) obey();
    flush();
  }
  return 0;
}
