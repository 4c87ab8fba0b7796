#include "wire.h"

enum { VARINT = 0, FIXED64 = 1, DELIMITED = 2, FIXED32 = 5 };
enum { MAX_VARINT_BYTES = 10 };

static void insert_varint(struct buffer *buffer, size_t offset, uint64_t value) {
  uint8_t bytes[MAX_VARINT_BYTES];
  size_t size = 0;
  for (; value > 0x7f; value >>= 7) bytes[size++] = value | 0x80;
  bytes[size++] = value;
  insert(buffer, offset, (struct slice){bytes, size});
}

static void put_varint(struct buffer *buffer, uint64_t value) {
  insert_varint(buffer, held(buffer).size, value);
}

// Zero is what an absent field means.
void put_integer(struct buffer *buffer, uint32_t number, uint64_t value) {
  if (value == 0) return;
  put_varint(buffer, number << 3 | VARINT);
  put_varint(buffer, value);
}

void put_bytes(struct buffer *buffer, uint32_t number, struct slice bytes) {
  put_varint(buffer, number << 3 | DELIMITED);
  put_varint(buffer, bytes.size);
  put(buffer, bytes);
}

size_t begin_nested(struct buffer *buffer, uint32_t number) {
  put_varint(buffer, number << 3 | DELIMITED);
  return held(buffer).size;
}

void end_nested(struct buffer *buffer, size_t begun) {
  insert_varint(buffer, begun, held(buffer).size - begun);
}

static bool take_varint(struct slice *from, uint64_t *value) {
  *value = 0;
  uint32_t byte;
  for (int i = 0; i < MAX_VARINT_BYTES && take_number(from, 1, &byte); i++) {
    *value |= (uint64_t)(byte & 0x7f) << 7 * i;
    if (byte < 0x80) return true;
  }
  return false;
}

static bool take_value(struct slice *from, unsigned type, struct field *field) {
  uint64_t size;
  struct slice skipped;
  switch (type) {
  case VARINT: return take_varint(from, &field->value);
  case DELIMITED: return take_varint(from, &size) && take(from, size, &field->bytes);
  case FIXED64: return take(from, 8, &skipped);
  case FIXED32: return take(from, 4, &skipped);
  default: return false;
  }
}

bool next_field(struct slice *message, struct field *field) {
  struct slice rest = *message;
  uint64_t tag;
  if (!take_varint(&rest, &tag)) return false;
  *field = (struct field){.number = tag >> 3};
  if (field->number == 0 || !take_value(&rest, tag & 7, field)) return false;
  *message = rest;
  return true;
}
