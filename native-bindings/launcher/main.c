// Usage: peerexec-launcher PROTOCOL GRACE_MS, with the daemon's socket as standard input. That process is the
// forker, and each launcher is a copy of it. This file sets the process up, and holds the launcher's main loop.
#include "launcher.h"
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { CLOSE_RANGE = 436 };

static int setup_error, signals = -1;
// A launcher that has lost the daemon that made it serves only its one job, and then exits.
static bool has_daemon = true, is_orphaned;
// After SIGTERM a launcher takes no further job, so that a service manager does not have to wait for it.
static bool is_stopping;

// No file descriptor may be closed before the whole request has been read. The daemon closes its copies of a caller's
// pipes before it sends the end, and could block for good if those were the last.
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
    if (keep_lease(&request)) start_job(&request);
    else refuse(STEP_REQUEST, errno);
    if (!job.active) end_lease();
    free(request.argv);
  }
  // The request may hold secrets, and the next command's child inherits this memory.
  explicit_bzero(bytes, size);
  free(bytes);
  // GONE has not been sent yet, so a launcher that is stuck here gets no other request.
  while (received.count > 0) close(received.fds[--received.count]);
  received.truncated = false;
}

// A job without a state directory or a cgroup is its daemon's to end. Kept children are left to the sender.
static void stop(void) {
  if (job.active && !(job.flags & (WITH_STATE | WITH_CGROUP))) return;
  is_stopping = true;
  // A command that has exited already was not ended by this signal.
  reap();
  end_gently(REASON_SHUTDOWN);
}

// While the command is in the background, its terminal sends the signals for keys and resizes to the launcher,
// as it always does SIGHUP. They are passed on. All pending signals are read, so none reaches the next command.
static void take_signals(void) {
  for (struct signalfd_siginfo info; read(signals, &info, sizeof info) > 0;) {
    if (info.ssi_signo == SIGTERM) stop();
    if (info.ssi_signo == SIGCHLD || info.ssi_code != SI_KERNEL) continue;
    signal_group(info.ssi_signo);
    if (info.ssi_signo == SIGHUP) signal_group(SIGCONT);
  }
  reap();
}

static void lose_daemon(void) {
  has_daemon = false;
  is_orphaned = true;
  if (!job.active || job.is_kept) return;
  listen_for_daemon();
  if (job.flags & OUTLIVES_DAEMON) start_reading_link();
  else end_gently(REASON_SHUTDOWN);
}

// An order that was sent before the daemon read GONE finds no job. It always comes before the next START.
static void obey(bool has_signals) {
  struct order order;
  bool is_read = receive(&order, sizeof order);
  if (is_read && order.type == ORDER_SIGNAL) return signal_job(order.value);
  // A command that has exited already was not ended by this order.
  if (has_signals) take_signals();
  if (!is_read) lose_daemon();
  else if (order.type == ORDER_START && !job.active && !is_orphaned) start(order.value);
  else if (order.type == ORDER_END) end_gently(order.value);
  else if (order.type == ORDER_KILL) end_now(order.value);
  else if (order.type == ORDER_PLACE) place_job(job.leader, order.value);
  // An order that a later release has added is no reason to give up a running command.
  else if (!is_orphaned) _exit(1);
}

bool close_from(int first) {
  if (syscall(CLOSE_RANGE, first, ~0U, 0) == 0) return true;
  long limit = sysconf(_SC_OPEN_MAX);
  for (long fd = first; fd < limit; fd++) close(fd);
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
// A launcher holds secrets, so it is not dumpable: it leaves no core, wherever the host sends them.
static bool set_up(void) {
  const uint64_t all = UINT64_MAX;
  const int watched[] = {SIGCHLD, SIGTERM, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGWINCH};
  sigset_t set;
  sigemptyset(&set);
  for (size_t i = 0; i < sizeof watched / sizeof *watched; i++) sigaddset(&set, watched[i]);
  umask(022);
  return syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, NULL, 8) == 0 && close_from(DAEMON + 1) &&
         (signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK)) >= 0 && reset_dispositions() &&
         setsid() >= 0 && chdir("/") == 0 && prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_PDEATHSIG, SIGCONT, 0, 0, 0) == 0 && prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0 &&
         find_self_in_proc();
}

// Returns only in a new launcher.
static void serve_as_forker(void) {
  // A failure is ignored here. Each launcher sets itself up again, and reports a failure to its first request.
  set_up();
  // The forker has no job to look after, so SIGTERM may end it. The daemon starts another when it needs one.
  sigset_t term;
  sigemptyset(&term);
  sigaddset(&term, SIGTERM);
  sigprocmask(SIG_UNBLOCK, &term, NULL);
  for (char byte; receive(&byte, 1);) {
    int socket = received.count == 1 ? received.fds[0] : -1;
    received.count = 0;
    received.truncated = false;
    if (fork_launcher(socket)) return;
  }
  _exit(0);
}

// A daemon that outlives an upgrade may spawn this program, and would send requests that it would misread.
// Every version of the daemon takes a negated errno as the answer to its first request for a launcher.
static int refuse_daemon(void) {
  const int32_t answer = -EPROTO;
  char byte;
  close_from(DAEMON + 1);
  if (receive(&byte, 1)) send(DAEMON, &answer, sizeof answer, MSG_NOSIGNAL);
  return 2;
}

int main(int argc, char **argv) {
  if (argc != 3 || strcmp(argv[1], PROTOCOL) != 0 || (grace_ms = atoi(argv[2])) < 0) return refuse_daemon();
  serve_as_forker();
  if (!set_up()) setup_error = errno ? errno : EINVAL;
  for (;;) {
    int timeout = run_timers();
    report_stop();
    flush_events();
    // These come after the events, so that no caller waits for them.
    if (!job.active || job.is_kept) close_journal();
    if (!job.active) remove_cgroup();
    if ((is_orphaned || is_stopping) && !job.active) return 0;
    enum { REPORT, SIGNALS, ORDERS, PINS, NEXT_DAEMON, CLIENT, CLIENT_ORDERS, COUNT };
    struct pollfd watched[COUNT] = {
        [REPORT] = {job.report_fd, 0, 0}, // Only its closing is of interest.
        [SIGNALS] = {signals, POLLIN, 0},
        [ORDERS] = {has_daemon ? DAEMON : -1, POLLIN, 0},
        [PINS] = {pin_socket(), POLLIN, 0},
        [NEXT_DAEMON] = {has_daemon ? -1 : daemon_listener(), POLLIN, 0},
        // The first daemon watches the client itself.
        [CLIENT] = {is_orphaned && !job.ending ? link_socket() : -1, POLLRDHUP, 0},
        [CLIENT_ORDERS] = {link_orders(), POLLIN, 0},
    };
    if (poll(watched, COUNT, job.hold_fd >= 0 ? 0 : timeout) < 0 && errno != EINTR) return 1;
    if (watched[PINS].revents) collect_pins();
    if (watched[REPORT].revents) conclude_start();
    // Orders come first. One may cancel the start, or tell of the signal of which the command is dying.
    if (watched[ORDERS].revents) {
      obey(watched[SIGNALS].revents);
      continue;
    }
    release_child();
    if (watched[NEXT_DAEMON].revents) has_daemon = accept_daemon();
    if (watched[CLIENT_ORDERS].revents) obey_client();
    if (watched[SIGNALS].revents || watched[CLIENT].revents) take_signals();
    if (watched[CLIENT].revents && is_running()) end_gently(REASON_DISCONNECTED);
  }
}
