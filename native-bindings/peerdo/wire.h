// gRPC for one client, as far as peerdo's calls need it. Nothing here does I/O or allocates: bytes go
// in and out through bounded buffers, so that all of it can be fuzzed.
//
//   bytes.c     slices and buffers
//   protobuf.c  fields
//   hpack.c     header blocks
//   http2.c     frames, streams and flow control
//   grpc.c      calls, their messages and their status
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))

struct slice {
  const uint8_t *data;
  size_t size;
};

// A queue of bytes. What does not fit is dropped, and `overflowed` stays set.
struct buffer {
  uint8_t *data;
  size_t capacity, start, end;
  bool overflowed;
};
#define BUFFER_IN(array)                                                                                     \
  { .data = (array), .capacity = sizeof(array) }

struct slice slice_of(const char *text);
bool equals(struct slice slice, const char *text);
// These take from the front, and are false if there is too little.
bool take(struct slice *from, uint64_t size, struct slice *taken);
bool take_number(struct slice *from, size_t bytes, uint32_t *number);
bool parse_decimal(struct slice text, uint64_t most, uint64_t *number);
// Valid until something is put in.
struct slice held(const struct buffer *buffer);
void put(struct buffer *buffer, struct slice bytes);
void put_number(struct buffer *buffer, size_t bytes, uint32_t number);
void insert(struct buffer *buffer, size_t offset, struct slice bytes);
void drop(struct buffer *buffer, size_t size);
void clear(struct buffer *buffer);

// Of `value` and `bytes`, the one that the wire type does not fill is zero.
struct field {
  uint64_t number, value;
  struct slice bytes;
};

void put_integer(struct buffer *buffer, uint32_t number, uint64_t value);
void put_bytes(struct buffer *buffer, uint32_t number, struct slice bytes);
size_t begin_nested(struct buffer *buffer, uint32_t number);
void end_nested(struct buffer *buffer, size_t begun);
// False at the end, and at a malformed field, which is then left in `message`.
bool next_field(struct slice *message, struct field *field);

// A name that was sent as an index is empty: the static table has none that peerdo looks for.
struct header_text {
  struct slice bytes;
  bool huffman;
};
struct header {
  struct header_text name, value;
};

void put_header(struct buffer *block, const char *name, const char *value);
bool take_header(struct slice *block, struct header *header);
bool decode_text(struct header_text text, struct buffer *decoded);

enum status {
  STATUS_OK,
  STATUS_CANCELLED,
  STATUS_UNKNOWN,
  STATUS_INVALID_ARGUMENT,
  STATUS_DEADLINE_EXCEEDED,
  STATUS_NOT_FOUND,
  STATUS_ALREADY_EXISTS,
  STATUS_PERMISSION_DENIED,
  STATUS_RESOURCE_EXHAUSTED,
  STATUS_FAILED_PRECONDITION,
  STATUS_ABORTED,
  STATUS_OUT_OF_RANGE,
  STATUS_UNIMPLEMENTED,
  STATUS_INTERNAL,
  STATUS_UNAVAILABLE,
  STATUS_DATA_LOSS,
  STATUS_UNAUTHENTICATED,
};

enum { FRAME_BYTES = 16384, FRAME_HEAD_BYTES = 9, MESSAGE_HEAD_BYTES = 5, MAX_DETAILS_BYTES = 8192 };

// Its owner provides the two buffers, which hold gRPC messages with their heads.
struct call {
  struct buffer unsent, unread;
  bool closing; // Set by the owner: nothing follows what is in `unsent`.
  uint32_t stream;
  int64_t may_send, may_receive;
  bool closed;
  // Messages may still be unread when a call is over. `unheard` says that the server never acted on it,
  // and `busy` that it refused the call and invites another after `pushback_ms`.
  bool over, unheard, busy;
  uint32_t pushback_ms;
  bool answered; // The server has sent something on this stream, so it has heard the call.
  bool has_status; // The server itself gave the status.
  enum { FALLBACK_UNSAID, FALLBACK_YES, FALLBACK_NO } fallback; // Whether the refusal is for real sudo.
  enum status status;
  uint8_t details[MAX_DETAILS_BYTES];
  size_t details_size;
};

struct session {
  struct buffer input, output, block;
  struct call *calls[2]; // A command, and one call that controls it.
  uint32_t next_stream, initial_window, unacknowledged;
  int64_t may_send;
  // Not 0 while a header block is incomplete.
  uint32_t block_stream;
  bool block_is_last;
  bool greeted, takes_calls, ended;
  uint8_t input_bytes[4 * FRAME_BYTES], output_bytes[5 * FRAME_BYTES], block_bytes[2 * FRAME_BYTES];
};

void begin_session(struct session *session);
void open_stream(struct session *session, struct call *call, struct slice headers);
// Acts on the whole frames in `input`.
void read_frames(struct session *session);
// Whether these bytes are one whole SETTINGS frame, and nothing more.
bool is_settings_frame(struct slice bytes);
// Moves to `output` what flow control allows, and lets the server send what there is room for.
void write_frames(struct session *session);
void forget_ended_calls(struct session *session);
// Ends every call that is not over with UNAVAILABLE.
void end_session(struct session *session, const char *why);
// Ends the session of a server that has closed the connection, with or without reading all that was sent.
void lose_session(struct session *session, bool left_unread);

void reset_call(struct call *call);
void open_call(struct session *session, struct call *call, const char *method);
void end_call(struct call *call, enum status status, const char *why);
bool read_trailers(struct call *call, struct slice block);
size_t begin_message(struct call *call);
void end_message(struct call *call, size_t begun);
// How many bytes `unread` must hold for its first message to be whole.
uint64_t bytes_awaited(const struct call *call);
// The first message, which stays in place until it is dropped.
bool peek_message(struct call *call, struct slice *message);
void drop_message(struct call *call);
