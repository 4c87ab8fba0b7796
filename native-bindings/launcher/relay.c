// The recorder's work: copies each stream between the command and its caller, and records bytes before it passes
// them on. The caller's file descriptors are shared and may block for good, so each direction has a thread.
#include "launcher.h"
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

// A terminal cannot say how much it holds. This is more than any can hold.
enum { MAX_TERMINAL_BYTES = 1 << 20 };
enum { KEYBOARD = STREAMS };
// How long the report of a stop waits for output that the caller does not read.
enum { CATCH_UP_MS = 200 };

static struct relay {
  int from, to;
  // A file has no reader that could go, and one in /sys reports POLLERR until it is read.
  bool is_to_file;
  pthread_t thread;
  _Atomic bool is_copying;
  struct chunk chunk;
} relays[STREAMS + 1];

static int exit_fd, signals = -1;
static bool records_input;

static bool is_input(const struct relay *relay) { return relay == &relays[0] || relay == &relays[KEYBOARD]; }

static void copy_window_size(int outer, int master) {
  static struct chunk text;
  struct winsize size, before;
  if (ioctl(outer, TIOCGWINSZ, &size) != 0 || ioctl(master, TIOCGWINSZ, &before) != 0) return;
  if (size.ws_col == before.ws_col && size.ws_row == before.ws_row) return;
  text.size = sprintf((char *)text.bytes, "%dx%d", size.ws_col, size.ws_row);
  record_chunk('r', &text, true);
  ioctl(master, TIOCSWINSZ, &size);
}

// What is done to the outer terminal reaches the recorder as signals. Returns false once that has hung up.
static bool pass_signals(int outer, int master) {
  for (struct signalfd_siginfo info; read(signals, &info, sizeof info) > 0;) {
    if (info.ssi_signo == SIGWINCH) copy_window_size(outer, master);
    else if (info.ssi_code != SI_KERNEL) continue;
    else if (info.ssi_signo == SIGHUP) return false;
    else ioctl(master, TIOCSIG, info.ssi_signo);
  }
  return true;
}

// Waits for POLLIN at the source or POLLOUT at the target. Returns false if the target's reader has gone, or if the
// command has exited and no more output is to be waited for. Signals come first, so keys never overtake a resize.
static bool await(const struct relay *relay, short event) {
  enum { SOURCE, TARGET, EXIT, SIGNALS, COUNT };
  for (;;) {
    struct pollfd watched[COUNT] = {
        [SOURCE] = {event == POLLIN ? relay->from : -1, POLLIN, 0},
        [TARGET] = {event == POLLIN && relay->is_to_file ? -1 : relay->to, event & POLLOUT, 0},
        [EXIT] = {event == POLLIN && !is_input(relay) ? exit_fd : -1, POLLRDHUP, 0},
        [SIGNALS] = {relay == &relays[KEYBOARD] ? signals : -1, POLLIN, 0},
    };
    if (poll(watched, COUNT, -1) < 0 && errno != EINTR) fail_recorder(0);
    if (watched[SIGNALS].revents && !pass_signals(relay->from, relay->to)) return false;
    if (watched[EXIT].revents || watched[TARGET].revents & ~POLLOUT) return false;
    if (watched[SOURCE].revents || watched[TARGET].revents) return true;
  }
}

// For a read or write that has failed. To go on after any other error would pass a part off as the whole.
static void require_hang_up(const struct relay *relay) {
  if (relay < &relays[TERMINAL] && errno != EPIPE && errno != ECONNRESET && errno != EBADF)
    fail_recorder(RECORDER_LOST_STREAM);
}

// Returns false if the target's reader has gone. Output to a stream that the caller had closed is only recorded.
static bool deliver(const struct relay *relay, const uint8_t *bytes, size_t size) {
  while (size > 0) {
    ssize_t written = write(relay->to, bytes, size);
    if (written >= 0) {
      bytes += written;
      size -= written;
    } else if (errno != EAGAIN && errno != EINTR) {
      require_hang_up(relay);
      return errno == EBADF;
    } else if (!await(relay, POLLOUT)) {
      return false;
    }
  }
  return true;
}

static bool is_recorded(const struct relay *relay) {
  struct termios modes;
  if (relay != &relays[KEYBOARD]) return records_input || !is_input(relay);
  return records_input && tcgetattr(relay->to, &modes) == 0 && modes.c_lflag & ECHO;
}

// Returns how many bytes it has read, or -1 at the end of the source.
static ssize_t copy_once(struct relay *relay, bool *has_reader) {
  uint8_t bytes[CHUNK_BYTES];
  ssize_t size = read(relay->from, bytes, sizeof bytes);
  if (size < 0 && (errno == EAGAIN || errno == EINTR)) return 0;
  if (size < 0) require_hang_up(relay);
  if (size <= 0) return -1;
  if (is_recorded(relay)) {
    memcpy(relay->chunk.bytes + relay->chunk.size, bytes, size);
    relay->chunk.size += size;
    record_chunk(is_input(relay) ? 'i' : 'o', &relay->chunk, false);
  }
  if (*has_reader) *has_reader = deliver(relay, bytes, size);
  return size;
}

static void *copy(void *argument) {
  struct relay *relay = argument;
  bool has_reader = true;
  for (ssize_t size = 0; size >= 0 && has_reader && await(relay, POLLIN);) {
    relay->is_copying = true;
    size = copy_once(relay, &has_reader);
    relay->is_copying = false;
  }
  // What the command has written by now is still recorded. A child that goes on writing cannot keep this going.
  int left = relay == &relays[TERMINAL] ? MAX_TERMINAL_BYTES : 0;
  if (!left && !is_input(relay)) ioctl(relay->from, FIONREAD, &left);
  for (ssize_t size; left > 0 && (size = copy_once(relay, &has_reader)) > 0;) left -= size;
  record_chunk(is_input(relay) ? 'i' : 'o', &relay->chunk, true);
  close(relay->from);
  close(relay->to);
  return NULL;
}

// Whoever holds the outer master sets modes there, which are meant for the command. The outer terminal itself must
// change no byte. EXTPROC, which none of them sets, marks its modes as ours.
// The launcher must not do this: a reader of a terminal holds the lock on its modes for as long as a page fault takes.
static bool adopt_modes(const struct request *request) {
  int inner = request->streams[TERMINAL].inner, outer = request->streams[TERMINAL].outer;
  struct termios modes;
  if (outer < 0) return true;
  if (tcgetattr(outer, &modes) != 0) return false;
  if (modes.c_lflag & EXTPROC) return true;
  if (tcsetattr(inner, TCSANOW, &modes) != 0) return false;
  modes.c_iflag = modes.c_oflag = 0;
  modes.c_lflag = EXTPROC;
  modes.c_cc[VMIN] = 1;
  modes.c_cc[VTIME] = 0;
  return tcsetattr(outer, TCSANOW, &modes) == 0;
}

// The recorder leads the outer terminal's session, and so gets its signals.
static bool take_terminal(int outer) {
  const int watched[] = {SIGWINCH, SIGHUP, SIGINT, SIGQUIT, SIGTSTP};
  sigset_t set;
  sigemptyset(&set);
  for (size_t i = 0; i < sizeof watched / sizeof *watched; i++) sigaddset(&set, watched[i]);
  return (signals = signalfd(-1, &set, SFD_NONBLOCK)) >= 0 && ioctl(outer, TIOCSCTTY, 0) == 0;
}

static void begin(int index, int from, int to) {
  pthread_attr_t attributes;
  struct stat target;
  relays[index].from = from;
  relays[index].to = to;
  relays[index].is_to_file = fstat(to, &target) == 0 && S_ISREG(target.st_mode);
  if (from < 0 || to < 0) fail_recorder(0);
  if ((errno = pthread_attr_init(&attributes) ?: pthread_attr_setstacksize(&attributes, 4 * CHUNK_BYTES)
                  ?: pthread_create(&relays[index].thread, &attributes, copy, &relays[index])))
    fail_recorder(0);
}

static bool is_behind(const struct relay *relay) {
  struct pollfd source = {relay->from, POLLIN, 0};
  return (poll(&source, 1, 0) == 1 && source.revents & POLLIN) || relay->is_copying;
}

static void catch_up(const struct request *request) {
  int64_t end = now_ms() + CATCH_UP_MS;
  for (int i = 1; i < STREAMS; i++)
    while (request->streams[i].inner >= 0 && is_behind(&relays[i]) && now_ms() < end) usleep(1000);
}

// Sends a byte on `launcher` once all is ready, and another for each task from there that it has done. The launcher
// closes its end when the command has exited.
_Noreturn void relay_streams(const struct request *request, int launcher) {
  exit_fd = launcher;
  records_input = request->header.recorded & RECORDS_INPUT;
  for (int i = 0; i < STREAMS; i++) {
    int inner = request->streams[i].inner, outer = request->streams[i].outer;
    if (inner < 0) continue;
    if (i == TERMINAL && (!adopt_modes(request) || !take_terminal(outer))) fail_recorder(0);
    if (i == TERMINAL) begin(KEYBOARD, dup(outer), dup(inner));
    if (i == 0) begin(i, outer, inner);
    else begin(i, inner, outer);
  }
  for (char task; write(launcher, "", 1) == 1 && read(launcher, &task, 1) == 1;) {
    if (task == ADOPT_MODES) adopt_modes(request);
    else catch_up(request);
  }
  for (int i = 1; i < STREAMS; i++)
    if (request->streams[i].inner >= 0) pthread_join(relays[i].thread, NULL);
  end_cast();
}
