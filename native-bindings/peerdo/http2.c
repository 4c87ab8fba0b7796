// The client's side of RFC 9113, without push and priorities.
#include "wire.h"

enum {
  DATA,
  HEADERS,
  PRIORITY,
  RST_STREAM,
  SETTINGS,
  PUSH_PROMISE,
  PING,
  GOAWAY,
  WINDOW_UPDATE,
  CONTINUATION
};
enum { END_STREAM = 1, ACK = 1, END_HEADERS = 4, PADDED = 8, HAS_PRIORITY = 0x20 };
enum { HEADER_TABLE_SIZE = 1, ENABLE_PUSH = 2, INITIAL_WINDOW_SIZE = 4 };
enum { NO_ERROR = 0, REFUSED_STREAM = 7 };
enum { FIRST_WINDOW = 65535, MAX_31_BITS = 0x7fffffff };
// Output in flight. After Ctrl-C this much may still have to be shown.
enum { READ_AHEAD_BYTES = 256 << 10 };

struct frame {
  uint32_t type, flags, stream;
  struct slice payload;
};

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static void put_head(struct session *session, size_t size, int type, int flags, uint32_t stream) {
  put_number(&session->output, 3, size);
  put_number(&session->output, 1, type);
  put_number(&session->output, 1, flags);
  put_number(&session->output, 4, stream);
}

static void put_frame(struct session *session, int type, int flags, uint32_t stream, struct slice payload) {
  put_head(session, payload.size, type, flags, stream);
  put(&session->output, payload);
}

static void widen_window(struct session *session, uint32_t stream, uint32_t bytes) {
  put_head(session, 4, WINDOW_UPDATE, 0, stream);
  put_number(&session->output, 4, bytes);
}

void begin_session(struct session *session) {
  // Field by field, so that the buffers' pages stay untouched.
  session->input = (struct buffer)BUFFER_IN(session->input_bytes);
  session->output = (struct buffer)BUFFER_IN(session->output_bytes);
  session->block = (struct buffer)BUFFER_IN(session->block_bytes);
  session->calls[0] = session->calls[1] = NULL;
  session->next_stream = 1;
  session->may_send = session->initial_window = FIRST_WINDOW;
  session->unacknowledged = session->block_stream = 0;
  session->greeted = session->ended = false;
  session->takes_calls = true;
  static const uint8_t settings[] = {0, HEADER_TABLE_SIZE, 0, 0, 0, 0, 0, ENABLE_PUSH, 0, 0, 0, 0};
  put(&session->output, slice_of("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"));
  put_frame(session, SETTINGS, 0, 0, (struct slice){settings, sizeof settings});
  // Each stream's window guards its buffer. The connection's must never be the one that stalls.
  widen_window(session, 0, MAX_31_BITS - FIRST_WINDOW);
}

void end_session(struct session *session, const char *why) {
  session->ended = true;
  session->takes_calls = false;
  for (size_t i = 0; i < COUNT(session->calls); i++) {
    if (session->calls[i]) end_call(session->calls[i], STATUS_UNAVAILABLE, why);
    session->calls[i] = NULL;
  }
}

// The daemon writes its SETTINGS no later than in the turn in which it first reads, and it starts a command
// only in a later turn, for a connection that is still open. The kernel delivers what was written before it
// reports the end. So a daemon that has sent no byte has started nothing. A server that has read the whole
// request and said nothing may be a proxy, which proves nothing about the daemon behind it.
void lose_session(struct session *session, bool left_unread) {
  bool was_silent = !session->greeted && held(&session->input).size == 0;
  for (size_t i = 0; i < COUNT(session->calls); i++)
    if (session->calls[i] && was_silent && left_unread) session->calls[i]->unheard = true;
  end_session(session, "the connection to the server was lost");
}

void open_stream(struct session *session, struct call *call, struct slice headers) {
  struct call **place = &session->calls[session->calls[0] != NULL];
  if (!session->takes_calls || *place) {
    call->unheard = true;
    end_call(call, STATUS_UNAVAILABLE, "the server takes no more calls");
    return;
  }
  *place = call;
  call->stream = session->next_stream;
  call->may_send = session->initial_window;
  call->may_receive = FIRST_WINDOW;
  session->next_stream += 2;
  if (session->next_stream > MAX_31_BITS) session->takes_calls = false;
  put_frame(session, HEADERS, END_HEADERS, call->stream, headers);
}

static void reset_stream(struct session *session, uint32_t stream) {
  put_head(session, 4, RST_STREAM, 0, stream);
  put_number(&session->output, 4, NO_ERROR);
}

// Frames may still come for a call that is over, and are ignored.
static struct call *call_on(struct session *session, uint32_t stream) {
  for (size_t i = 0; i < COUNT(session->calls); i++) {
    struct call *call = session->calls[i];
    if (call && call->stream == stream && !call->over) return call;
  }
  return NULL;
}

void forget_ended_calls(struct session *session) {
  for (size_t i = 0; i < COUNT(session->calls); i++)
    if (session->calls[i] && session->calls[i]->over) session->calls[i] = NULL;
}

static bool strip_padding(struct frame *frame) {
  uint32_t padding = 0;
  if (frame->flags & PADDED && !take_number(&frame->payload, 1, &padding)) return false;
  if (padding > frame->payload.size) return false;
  frame->payload.size -= padding;
  return true;
}

static bool on_data(struct session *session, struct call *call, struct frame frame) {
  size_t size = frame.payload.size;
  session->unacknowledged += size;
  if (!strip_padding(&frame)) return false;
  if (!call) return true;
  call->may_receive -= size;
  put(&call->unread, frame.payload);
  if (frame.flags & END_STREAM) end_call(call, STATUS_UNKNOWN, "the server ended the call without a status");
  return call->may_receive >= 0 && !call->unread.overflowed;
}

static bool on_headers(struct session *session, struct call *call, struct frame frame) {
  if (frame.type == HEADERS) {
    struct slice priority;
    if (!strip_padding(&frame)) return false;
    if (frame.flags & HAS_PRIORITY && !take(&frame.payload, 5, &priority)) return false;
    session->block_is_last = frame.flags & END_STREAM;
    clear(&session->block);
  }
  put(&session->block, frame.payload);
  if (session->block.overflowed) return false;
  session->block_stream = frame.flags & END_HEADERS ? 0 : frame.stream;
  // With no table to keep up, only the block that holds the status has to be read.
  if (!call || session->block_stream || !session->block_is_last) return true;
  if (!call->closed) reset_stream(session, call->stream);
  return read_trailers(call, held(&session->block));
}

static bool on_reset(struct call *call, struct slice payload) {
  uint32_t code;
  if (!take_number(&payload, 4, &code)) return false;
  if (!call) return true;
  call->unheard = code == REFUSED_STREAM && !call->answered;
  end_call(call, STATUS_UNAVAILABLE, "the server broke off the call");
  return true;
}

static bool on_settings(struct session *session, struct frame frame) {
  if (frame.flags & ACK) return true;
  while (frame.payload.size > 0) {
    uint32_t name, value;
    if (!take_number(&frame.payload, 2, &name) || !take_number(&frame.payload, 4, &value)) return false;
    if (name != INITIAL_WINDOW_SIZE) continue;
    if (value > MAX_31_BITS) return false;
    for (size_t i = 0; i < COUNT(session->calls); i++)
      if (session->calls[i]) session->calls[i]->may_send += (int64_t)value - session->initial_window;
    session->initial_window = value;
  }
  session->greeted = true;
  put_head(session, 0, SETTINGS, ACK, 0);
  return true;
}

// Calls that the server has taken up go on to their end.
static bool on_goaway(struct session *session, struct slice payload) {
  uint32_t last;
  if (!take_number(&payload, 4, &last)) return false;
  session->takes_calls = false;
  for (size_t i = 0; i < COUNT(session->calls); i++) {
    struct call *call = session->calls[i];
    if (!call || call->over || call->stream <= (last & MAX_31_BITS)) continue;
    call->unheard = !call->answered;
    end_call(call, STATUS_UNAVAILABLE, "the server takes no more calls");
  }
  return true;
}

static bool on_window_update(struct session *session, struct call *call, struct frame frame) {
  uint32_t bytes;
  if (!take_number(&frame.payload, 4, &bytes)) return false;
  int64_t *window = frame.stream == 0 ? &session->may_send : call ? &call->may_send : NULL;
  return !window || (*window += bytes & MAX_31_BITS) <= MAX_31_BITS;
}

static bool on_frame(struct session *session, struct frame frame) {
  if (!session->greeted && frame.type != SETTINGS) return false;
  if (session->block_stream != (frame.type == CONTINUATION ? frame.stream : 0)) return false;
  struct call *call = call_on(session, frame.stream);
  if (call && (frame.type == HEADERS || frame.type == DATA)) call->answered = true;
  switch (frame.type) {
  case DATA: return frame.stream != 0 && on_data(session, call, frame);
  case HEADERS:
  case CONTINUATION: return frame.stream != 0 && on_headers(session, call, frame);
  case RST_STREAM: return on_reset(call, frame.payload);
  case SETTINGS: return on_settings(session, frame);
  case GOAWAY: return on_goaway(session, frame.payload);
  case WINDOW_UPDATE: return on_window_update(session, call, frame);
  case PUSH_PROMISE: return false;
  case PING:
    if (frame.payload.size != 8) return false;
    if (!(frame.flags & ACK)) put_frame(session, PING, ACK, 0, frame.payload);
    return true;
  default: return true;
  }
}

bool is_settings_frame(struct slice bytes) {
  uint32_t size, type;
  size_t whole = bytes.size;
  return take_number(&bytes, 3, &size) && take_number(&bytes, 1, &type) && type == SETTINGS &&
         whole == FRAME_HEAD_BYTES + size;
}

void read_frames(struct session *session) {
  while (!session->ended) {
    struct slice input = held(&session->input);
    struct frame frame;
    uint32_t size;
    if (!take_number(&input, 3, &size) || !take_number(&input, 1, &frame.type) ||
        !take_number(&input, 1, &frame.flags) || !take_number(&input, 4, &frame.stream))
      break;
    frame.stream &= MAX_31_BITS;
    if (size <= FRAME_BYTES && !take(&input, size, &frame.payload)) break;
    if (size > FRAME_BYTES || !on_frame(session, frame) || session->output.overflowed)
      end_session(session, "the server does not keep to HTTP/2");
    drop(&session->input, FRAME_HEAD_BYTES + size);
  }
  forget_ended_calls(session);
}

static void write_data(struct session *session, struct call *call) {
  // A frame's worth of `output` is always left for answers to the server.
  while (!call->closed && session->output.capacity - held(&session->output).size >= 2 * FRAME_BYTES) {
    struct slice unsent = held(&call->unsent);
    int64_t size = least(least(unsent.size, FRAME_BYTES), least(call->may_send, session->may_send));
    if (size < 0) size = 0;
    call->closed = call->closing && (size_t)size == unsent.size;
    if (size == 0 && !call->closed) return;
    put_frame(session, DATA, call->closed ? END_STREAM : 0, call->stream, (struct slice){unsent.data, size});
    drop(&call->unsent, size);
    call->may_send -= size;
    session->may_send -= size;
  }
}

// A reader that is held up stops the server by its window, so the socket can always be read. The window
// reaches past the awaited message, because nghttp2 holds back a call's status while the window is shut.
static void invite_data(struct session *session, struct call *call) {
  int64_t awaited = bytes_awaited(call) + 1, unread = held(&call->unread).size;
  int64_t wanted = least(awaited > READ_AHEAD_BYTES ? awaited : READ_AHEAD_BYTES, call->unread.capacity);
  int64_t more = wanted - unread - call->may_receive;
  if (more <= 0 || (more < READ_AHEAD_BYTES / 2 && unread + call->may_receive >= awaited)) return;
  widen_window(session, call->stream, more);
  call->may_receive += more;
}

void write_frames(struct session *session) {
  forget_ended_calls(session);
  // The later call is the one that controls the other, and must not wait behind its input.
  for (size_t i = COUNT(session->calls); i-- > 0;) {
    if (!session->calls[i]) continue;
    write_data(session, session->calls[i]);
    invite_data(session, session->calls[i]);
  }
  if (session->unacknowledged > MAX_31_BITS / 2) {
    widen_window(session, 0, session->unacknowledged);
    session->unacknowledged = 0;
  }
}
