// Moves a session's bytes over its socket, and descriptors with them. Nothing here waits, except
// await_server and await_answer.
#include "peerdo.h"
#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

// As many as the server takes with one byte.
enum { FDS_PER_WRITE = 64 };
// The steps in which await_server waits.
enum { LOOK_MS = 50 };

void open_channel(struct channel *channel, int fd) {
  channel->fd = fd;
  channel->fds_queued = channel->fds_sent = 0;
  channel->write_refused = false;
  begin_session(&channel->session);
}

void put_descriptor(struct channel *channel, struct buffer *message, uint32_t field, int fd) {
  struct stat facts;
  if (channel->fds_queued == COUNT(channel->fds)) fail("too many descriptors to pass");
  if (fstat(fd, &facts) != 0) fail("cannot pass descriptor %d: %s", fd, strerror(errno));
  channel->fds[channel->fds_queued++] = fd;
  char url[80];
  snprintf(url, sizeof url, "inode://%ju/%ju#%zu", (uintmax_t)facts.st_dev, (uintmax_t)facts.st_ino,
           channel->fds_queued);
  put_bytes(message, field, slice_of(url));
}

static ssize_t send_some(struct channel *channel, struct slice bytes) {
  union {
    struct cmsghdr header;
    char room[CMSG_SPACE(FDS_PER_WRITE * sizeof(int))];
  } control = {.room = {0}};
  size_t count = channel->fds_queued - channel->fds_sent;
  if (count > FDS_PER_WRITE) {
    count = FDS_PER_WRITE;
    bytes.size = 1;
  }
  struct iovec part = {(void *)bytes.data, bytes.size};
  struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
  if (count > 0) {
    control.header.cmsg_level = SOL_SOCKET;
    control.header.cmsg_type = SCM_RIGHTS;
    control.header.cmsg_len = CMSG_LEN(count * sizeof(int));
    memcpy(control.room + CMSG_LEN(0), channel->fds + channel->fds_sent, count * sizeof(int));
    message.msg_control = &control;
    message.msg_controllen = CMSG_SPACE(count * sizeof(int));
  }
  ssize_t sent = sendmsg(channel->fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (sent > 0) channel->fds_sent += count;
  return sent;
}

// A server that has hung up may have answered first, and reading will tell.
static void give_up_writing(struct channel *channel) {
  channel->write_refused = true;
  clear(&channel->session.output);
}

struct pollfd send_and_watch(struct channel *channel) {
  struct session *session = &channel->session;
  while (!session->ended) {
    write_frames(session);
    struct slice output = held(&session->output);
    if (output.size == 0) return (struct pollfd){channel->fd, POLLIN, 0};
    ssize_t sent = send_some(channel, output);
    if (sent >= 0) drop(&session->output, sent);
    else if (errno == EAGAIN || errno == EINTR) return (struct pollfd){channel->fd, POLLIN | POLLOUT, 0};
    else if (errno == EPIPE || errno == ECONNRESET) give_up_writing(channel);
    else fail("cannot send to the server: %s", strerror(errno));
  }
  return (struct pollfd){.fd = -1};
}

// Unread bytes count as this socket's until the server closes its own, which first sets an error here.
static bool has_unread_output(int fd) {
  int queued = 0, error = 0;
  socklen_t size = sizeof error;
  if (ioctl(fd, TIOCOUTQ, &queued) == 0 && queued > 0) return true;
  return getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) == 0 && error == ECONNRESET;
}

// With no room for control messages, the kernel closes any descriptor that the server sends.
void receive(struct channel *channel) {
  static uint8_t bytes[2 * FRAME_BYTES];
  ssize_t size = recv(channel->fd, bytes, sizeof bytes, MSG_DONTWAIT);
  if (size > 0) {
    put(&channel->session.input, (struct slice){bytes, size});
    read_frames(&channel->session);
  } else if (size == 0 || (errno != EAGAIN && errno != EINTR)) {
    bool was_reset = size < 0 && errno == ECONNRESET;
    lose_session(&channel->session, was_reset || channel->write_refused || has_unread_output(channel->fd));
  }
}

// Reads the server's SETTINGS if nothing else has come, so that their acknowledgement goes out with the request.
static void take_settings(struct channel *channel) {
  uint8_t bytes[128];
  ssize_t size = recv(channel->fd, bytes, sizeof bytes, MSG_PEEK | MSG_DONTWAIT);
  if (size > 0 && is_settings_frame((struct slice){bytes, size})) receive(channel);
}

// A request that lay in a frozen server's socket would start when that thaws, and its file descriptors would
// keep the caller's pipes open until then. So nothing but HTTP/2's preface is sent before the server has spoken.
void await_server(struct channel *channel, const struct options *options) {
  int64_t deadline = now_ms() + options->connect_timeout_ms;
  struct pollfd watched = {channel->fd, POLLIN, 0};
  // The daemon speaks unasked, and then gets the preface and the request in one piece. A proxy may want the preface.
  if (poll(&watched, 1, LOOK_MS) > 0) return take_settings(channel);
  send_and_watch(channel);
  for (bool is_late = false; poll(&watched, 1, LOOK_MS) <= 0;) {
    sleep_unless_ended(0);
    if (is_late) give_up_on_server(options);
    // There is one more look, in case this process was stopped just now.
    is_late = options->connect_timeout_ms > 0 && now_ms() >= deadline;
  }
  // A server that has read the preface and hung up is not merely busy.
  char byte;
  if (recv(channel->fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) == 0 && !channel->write_refused &&
      !has_unread_output(channel->fd))
    fail("Unavailable: the connection to the server was lost");
}

struct slice await_answer(struct channel *channel, struct call *call, const char *method) {
  call->closing = true;
  open_call(&channel->session, call, method);
  struct slice answer = {0};
  while (!call->over) {
    struct pollfd watched = send_and_watch(channel);
    if (poll(&watched, 1, -1) < 0 && errno != EINTR) fail("cannot wait for the server: %s", strerror(errno));
    receive(channel);
    // This ends a call whose answer could never fit.
    bool is_whole = peek_message(call, &answer);
    // Nobody would make room for more, so the server could never finish.
    if (is_whole && held(&call->unread).size > bytes_awaited(call))
      end_call(call, STATUS_INTERNAL, "the server sent more than one answer");
  }
  forget_ended_calls(&channel->session);
  if (call->status != STATUS_OK) return (struct slice){0};
  if (!peek_message(call, &answer)) fail("the server ended the call without a result");
  return answer;
}
